"""The noise in data: its models, its estimate, and bad samples."""
