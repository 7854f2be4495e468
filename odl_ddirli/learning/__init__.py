"""What is learned from training data. Nothing here knows a solver."""
