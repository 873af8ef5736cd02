"""Read an image's text with RapidOCR, on the processor. This runs in the child."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import rapidocr
from PIL import Image, ImageOps, ImageSequence

from bimark_provenance.documents.advice import ILLEGIBLE
from bimark_provenance.documents.formats.images import check_pixels, open_image
from bimark_provenance.documents.limits import MAX_IMAGES, TOO_MANY_IMAGES
from bimark_provenance.documents.ocr.layout import Line, cut_at_gutters, in_reading_order
from bimark_provenance.documents.pieces import Note, Pieces, Skipped, Text, within
from bimark_provenance.errors import InputError
from bimark_provenance.text.hyphens import rejoin

# The detector's memory grows with the area, so a large image is read in overlapping strips.
_MIN_WIDTH, _MAX_WIDTH, _MAX_HEIGHT, _STRIP_PIXELS, _OVERLAP = 1000, 4096, 2000, 2**22, 200
# Its time does too, so it first sees a strip scaled down. It misses lines that become too thin.
_PREVIEW_SIZE, _MIN_LINE_HEIGHT = 1200, 16
_MARGIN = ((16, 16), (16, 16), (0, 0))
# The recogniser's confidence in a line.
_LEGIBLE_SCORE, _MIN_SCORE = 0.9, 0.5

_BY_OCR = "OCR can misread words, which weakens the evidence."
_NO_TEXT = "OCR found no text in it."


def read_text(data: bytes, model: str) -> Pieces:
    """The text of an image, or of each page of a TIFF."""
    image, engine = open_image(data), _engine(model)
    frames = getattr(image, "n_frames", 1)
    if frames == 1 or image.format != "TIFF":
        yield from _read_frame(engine, image)
        if frames > 1 and image.format != "MPO":  # A camera's second picture is a preview.
            yield Skipped("Only the first frame of an animation is read.", ("later frames",))
        return
    for number, frame in enumerate(islice(ImageSequence.Iterator(image), MAX_IMAGES), start=1):
        yield from within((f"page {number}",), _read_frame(engine, frame))
    if frames > MAX_IMAGES:
        yield Skipped(TOO_MANY_IMAGES, ("later pages",))


@cache
def _engine(model: str) -> Any:
    # With their paths given, RapidOCR never tries to download a model.
    shipped = Path(rapidocr.__file__).parent / "models"
    detector, recogniser = (max(shipped.glob(f"*_{job}*.onnx")) for job in ("det", "rec"))
    if model and not Path(model).is_file():
        raise InputError("BIMARK_OCR_MODEL must be the path of a recognition model in ONNX format.")
    return rapidocr.RapidOCR(
        params={
            "Det.model_path": str(detector),
            "Det.limit_type": "max",
            "Det.limit_side_len": 2 * _MAX_WIDTH,
            "Rec.model_path": model or str(recogniser),
            "Rec.rec_batch_num": 1,
            "Global.use_cls": False,
            "Global.use_vertical_padding": False,
            "Global.log_level": "critical",
            "EngineConfig.onnxruntime.intra_op_num_threads": 1,
            "EngineConfig.onnxruntime.inter_op_num_threads": 1,
        }
    )


def _read_frame(engine: Any, frame: Image.Image) -> Pieces:
    check_pixels(frame)
    try:
        image = _to_rgb(ImageOps.exif_transpose(frame))
    except (OSError, SyntaxError):
        raise InputError("It is a corrupt image.") from None
    lines = list(_find_lines(engine, image))
    # A page that was scanned on its side has tall lines, and one upside down has illegible ones.
    if sum(line.height > 2 * line.width for line in lines) * 2 > len(lines):
        turned = (image.rotate(degrees, expand=True) for degrees in (90, 270))
        lines = max((list(_find_lines(engine, each)) for each in turned), key=_legible_width)
    elif _legible_width(lines) < _total_width(lines) / 2:
        lines = max(lines, list(_find_lines(engine, image.rotate(180))), key=_legible_width)
    text = rejoin(in_reading_order([line for line in lines if line.score >= _MIN_SCORE]))
    yield Text(text, ("read by OCR",))
    # Icons and ornaments are taken for a letter or two, so only long lines count as lost.
    if any(line.score < _LEGIBLE_SCORE and line.width > 8 * line.height for line in lines):
        yield Skipped(ILLEGIBLE)
    else:
        yield Note(_BY_OCR if text else _NO_TEXT)


def _to_rgb(image: Image.Image) -> Image.Image:
    if image.mode.startswith(("I", "F")):  # Pillow would clip these to white.
        values = np.asarray(image, dtype=np.float32)
        image = Image.fromarray((values * 255 / max(1.0, float(values.max()))).astype(np.uint8))
    if image.has_transparency_data:
        image = image.convert("RGBA")
        shades, cover = np.asarray(image.convert("L")), np.asarray(image.getchannel("A"))
        # White letters on nothing must not be laid on white.
        is_light = cover.any() and shades[cover > 0].mean() > 200
        backdrop = Image.new("RGBA", image.size, "black" if is_light else "white")
        image = Image.alpha_composite(backdrop, image)
    return image.convert("RGB")


def _find_lines(engine: Any, image: Image.Image) -> Iterator[Line]:
    width = min(max(image.width, _MIN_WIDTH), 2 * image.width, _MAX_WIDTH)
    image = image.resize(
        (width, max(1, image.height * width // image.width)), Image.Resampling.LANCZOS
    )
    height = min(_MAX_HEIGHT, _STRIP_PIXELS // width)
    for top in range(0, max(1, image.height - _OVERLAP), height - _OVERLAP):
        bottom = min(top + height, image.height)
        # Letters that touch the edge are missed.
        strip = np.pad(np.asarray(image.crop((0, top, width, bottom))), _MARGIN, "edge")
        first = top + _OVERLAP / 2 if top else -np.inf
        last = bottom - _OVERLAP / 2 if bottom < image.height else np.inf
        for corners, text, score in _recognise_strip(engine, strip[:, :, ::-1].copy()):
            line = Line.at((corners + np.array([0, top])).tolist(), text.strip(), float(score))
            if first <= line.y < last:
                yield line


def _recognise_strip(engine: Any, strip: Any) -> Iterator[tuple[Any, str, float]]:
    scale = min(1.0, _PREVIEW_SIZE / max(strip.shape))
    boxes = _detect_boxes(engine, strip, scale)
    heights = [Line.at(box.tolist(), "", 0).height * scale for box in boxes]
    if scale < 1 and (np.percentile(heights, 25) < _MIN_LINE_HEIGHT if boxes else _is_flat(strip)):
        boxes = _detect_boxes(engine, strip, 1.0)
    if boxes:
        boxes = cut_at_gutters(boxes, engine.crop_text_regions(strip, boxes))
        read = engine.recognize_txt(engine.crop_text_regions(strip, boxes))
        yield from zip(boxes, read.txts, read.scores, strict=True)


def _detect_boxes(engine: Any, strip: Any, scale: float) -> list[Any]:
    size = [max(32, round(side * scale)) for side in strip.shape[1::-1]]
    scaled = Image.fromarray(strip).resize((size[0], size[1]), Image.Resampling.LANCZOS)
    try:
        _, found = engine.detect_and_crop(np.asarray(scaled), {})
    except rapidocr.main.RapidOCRError:  # It found no text.
        return []
    return list((found.boxes * np.divide(strip.shape[1::-1], size)).astype(np.float32))


def _is_flat(strip: Any) -> bool:
    """Whether it is a screen or a page with something on it, and neither a photo nor blank."""
    shades = np.bincount(strip[::3, ::3, 1].ravel() // 4)
    return bool(0.3 < shades.max() / shades.sum() < 1)


def _total_width(lines: list[Line]) -> float:
    return sum(line.width for line in lines if line.width > 4 * line.height)


def _legible_width(lines: list[Line]) -> float:
    return _total_width([line for line in lines if line.score >= _LEGIBLE_SCORE and line.text])
