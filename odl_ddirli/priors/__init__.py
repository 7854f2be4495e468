"""What is known about an image before its data are seen."""
