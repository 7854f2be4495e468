"""Training images from the files that people keep them in."""

from ._load import load_images

__all__ = ["load_images"]
