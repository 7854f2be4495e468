"""Default DDIRLI: the iteration in the metric of the training images' covariance."""
