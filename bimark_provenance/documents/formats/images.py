"""Check an image's size. OCR reads it afterwards, in a process of its own."""

from __future__ import annotations

import io
import warnings

from PIL import Image

from bimark_provenance.documents.limits import MAX_PIXELS, MIN_PIXELS
from bimark_provenance.documents.pieces import File, Format, NeedsOcr, Note, Pieces
from bimark_provenance.errors import InputError

# Pillow would run Ghostscript for some of the others.
_FORMATS = ("PNG", "JPEG", "GIF", "TIFF", "WEBP", "BMP", "AVIF", "JPEG2000", "ICO")
_TOO_LARGE = f"It is an image past the limit of {MAX_PIXELS:,} pixels. Crop it or scale it down."
_TOO_SMALL = "It is an image too small to hold a passage, and was left out."


def read_image(file: File) -> Pieces:
    """Whether an image needs OCR, from its header alone."""
    image = open_image(file.data)
    yield Format("image")
    yield Note(_TOO_SMALL) if image.width * image.height < MIN_PIXELS else NeedsOcr()


def open_image(data: bytes) -> Image.Image:
    """An image that is within the limit."""
    Image.init()
    try:
        with warnings.catch_warnings(action="ignore"):
            image = Image.open(io.BytesIO(data), formats=[f for f in _FORMATS if f in Image.OPEN])
    except Image.DecompressionBombError:
        raise InputError(_TOO_LARGE) from None
    except (OSError, ValueError):
        raise InputError("It is a corrupt image.") from None
    check_pixels(image)
    return image


def check_pixels(image: Image.Image) -> None:
    """Refuse an image, or the frame that it is at, if it is too large."""
    if image.width * image.height > MAX_PIXELS:
        raise InputError(_TOO_LARGE)
