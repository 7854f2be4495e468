"""Training images from the files that people keep them in."""

from odl_ddirli.io.images.load import load_images

__all__ = ["load_images"]
