"""Saved files, and images from the files that people keep them in."""
