"""The stages of `reconstruct` for a 3-D scan, which is too large for many trials."""
