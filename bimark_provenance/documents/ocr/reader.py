"""Read images by OCR, in a child process of their own, if the ``ocr`` extra is installed."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

from bimark_provenance.documents.advice import NO_OCR, OcrProblem
from bimark_provenance.documents.limits import MAX_IMAGES, TOO_MANY_IMAGES
from bimark_provenance.documents.pieces import Piece, Skipped, from_json, to_json
from bimark_provenance.documents.reader_process import ReaderProcess
from bimark_provenance.errors import InputError


def ocr_problem() -> OcrProblem | None:
    """Why images cannot be read here, if they cannot."""
    setting = os.environ.get("BIMARK_OCR", "").strip().lower() or "on"
    if setting not in ("on", "off"):
        raise InputError(f"BIMARK_OCR must be 'on' or 'off', not {setting!r}.")
    if setting == "off":
        return "switched_off"
    return None if find_spec("rapidocr") and find_spec("onnxruntime") else "not_installed"


class ImageReader:
    """Reads the images of one file under one budget of time. A logo on every page is read once."""

    def __init__(self, process: ReaderProcess, problem: OcrProblem | None) -> None:
        self._process, self._problem = process, problem
        self._budget = process.budget()
        self._known: dict[bytes, list[Piece]] = {}

    def read(self, data: bytes) -> list[Piece]:
        """An image's text, or why it was not read."""
        if self._problem:
            return [Skipped(NO_OCR[self._problem])]
        digest = hashlib.sha256(data).digest()
        if digest not in self._known:
            if len(self._known) >= MAX_IMAGES:
                return [Skipped(TOO_MANY_IMAGES)]
            model = os.environ.get("BIMARK_OCR_MODEL", "").strip()
            values = self._process.run(
                recognise, data, model and os.path.abspath(model), budget=self._budget
            )
            try:
                self._known[digest] = [from_json(value) for value in values]
            except InputError as error:
                self._known[digest] = [Skipped(str(error))]
        return self._known[digest]


def recognise(data: bytes, model: str) -> Iterator[Any]:
    """An image's pieces as JSON. This runs in the child, so only that imports the libraries."""
    try:
        from bimark_provenance.documents.ocr.recognition import read_text
    except ImportError as error:
        raise InputError(f"OCR is installed, but cannot be loaded: {error}.") from None
    yield from map(to_json, read_text(data, model))
