"""PNG, JPEG and BMP files, each described as one frame of (rows, columns)."""

from pathlib import Path

import numpy as np

from odl_ddirli.core.extras import import_extra
from odl_ddirli.io.images.stored import Stored


def scan_picture(path: Path, kind: str) -> list[Stored]:
    """Describe a file whose ``kind`` is "Png", "Jpeg" or "Bmp", as Pillow has it."""
    purpose = f"Reading {kind.upper()} files"
    # The plugins leave the size limit to us, where Image.open has one of its own.
    plugin = import_extra(f"PIL.{kind}ImagePlugin", "io", purpose)
    open_image = getattr(plugin, f"{kind}ImageFile")
    with open_image(path) as image:
        if kind == "Png" and image.n_frames > 1:
            raise ValueError("it is animated; save the frames as separate files")
        shape = (1, image.height, image.width)
        is_deep = kind == "Png" and ";16" in image.tile[0][3]
        depth = "16-bit" if is_deep else "1-bit" if image.mode == "1" else "8-bit"

    def read() -> np.ndarray:
        with open_image(path) as image:
            image.verify()  # Decoding does not look at the checksums.
        with open_image(path) as image:
            if is_deep and image.mode.startswith("RGB"):  # Pillow would keep 8 bits.
                codecs = import_extra("imagecodecs", "io", purpose)
                pixels = codecs.png_decode(path.read_bytes())
            elif image.mode in ("P", "CMYK"):
                pixels = np.asarray(image.convert("RGBA"))
            else:
                pixels = np.atleast_3d(np.asarray(image))
        return pixels[None, ..., : 3 if pixels.shape[-1] > 2 else 1]  # Without alpha.

    dtype = np.dtype("u2")
    return [Stored(path.name, shape, dtype, read, depth=depth, has_channels=True)]
