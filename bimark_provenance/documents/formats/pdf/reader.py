"""The pages of a PDF. PDFium reads their text, and draws what only OCR can read."""

from __future__ import annotations

import io
import re
import time
from collections.abc import Iterator
from typing import Any

import pypdfium2 as pdfium
from PIL import ImageOps
from pypdfium2 import raw

from bimark_provenance.documents.advice import NO_OCR, OcrProblem
from bimark_provenance.documents.formats.pdf import spelling_order
from bimark_provenance.documents.formats.pdf.glyphs import read_glyphs
from bimark_provenance.documents.formats.pdf.objects import PdfObjects
from bimark_provenance.documents.formats.pdf.text_layer import TextLayer
from bimark_provenance.documents.formats.prose import read_ruby
from bimark_provenance.documents.limits import (
    MAX_IMAGES,
    MAX_PAGES,
    MIN_PIXELS,
    TOO_MANY_IMAGES,
    LimitError,
)
from bimark_provenance.documents.pieces import (
    File,
    Format,
    Member,
    Piece,
    Pieces,
    Skipped,
    Text,
    within,
)
from bimark_provenance.documents.places import named
from bimark_provenance.errors import InputError
from bimark_provenance.text.hyphens import rejoin

_UNMAPPED = re.compile(r"[\x00-\x08\x0e-\x1f\ue000-\uf8ff\ufffd]")
# A line of letters that were turned into outlines has about this many strokes.
_STROKES_OF_A_LINE = 1000
_MIN_SCALE, _MAX_SCALE, _MAX_SIDE = 2.0, 4.0, 6000
_DRAWING_SECONDS = _GLYPH_SECONDS = 20
_DRAWN_ANNOTATIONS = (raw.FPDF_ANNOT_STAMP, raw.FPDF_ANNOT_WATERMARK)
_UNRELIABLE_FONTS = (
    "Its fonts do not say rightly which letters they draw. "
    "Audit the document that the PDF was made from."
)


def read_pdf(file: File) -> Pieces:
    """Every page's text, and then pictures, annotations, form fields and attachments."""
    try:
        document = pdfium.PdfDocument(file.data)
    except pdfium.PdfiumError as error:
        if error.err_code in (raw.FPDF_ERR_PASSWORD, raw.FPDF_ERR_SECURITY):
            raise InputError("It is an encrypted PDF. Save a copy without the password.") from None
        raise InputError("It is a corrupt PDF.") from None
    if len(document) > MAX_PAGES:
        raise LimitError(f"It has {len(document)} pages; the limit is {MAX_PAGES}.")
    yield Format("pdf")
    objects, pages, later = PdfObjects(file.data), _PageReader(document, file.no_ocr), list[Piece]()
    objects.check_expansion()
    for index in range(len(document)):
        place = (f"page {index + 1}",)
        for piece in within(place, pages.read(index)):
            if isinstance(piece, Text) and piece.place == place:
                yield piece
            else:  # Or it would cut a sentence that runs on to the next page.
                later.append(piece)
        later += within(place, objects.read_page(index))
    yield from later
    yield from within((), objects.read_document())
    for index in range(document.count_attachments()):
        attachment = document.get_attachment(index)
        step = named("attachment", attachment.get_name())
        yield from within((step,), _read_attachment(attachment))


def _read_attachment(attachment: Any) -> Pieces:
    yield Member(bytes(attachment.get_data()), name=attachment.get_name())


class _PageReader:
    def __init__(self, document: Any, no_ocr: OcrProblem | None) -> None:
        self._document, self._no_ocr = document, no_ocr
        self._drawn: set[bytes] = set()
        self._seconds = self._glyph_seconds = 0.0

    def read(self, index: int) -> Pieces:
        page = self._document[index]
        try:
            characters = TextLayer(page)
            text = characters.text()
            garbled = _is_garbled(characters.layer, text)
            if spelling_order.is_reordered(text):
                text, doubt = self._text_by_glyph(page, characters.turns, text)
                if doubt:
                    yield Skipped(doubt, ("some of its text",))
            yield Text(rejoin(text).strip(), gap="\n")
            yield from read_ruby([characters.ruby])
            contents = list(page.get_objects(max_depth=30))
            if garbled:
                yield self._render_for_ocr(page, _MIN_SCALE, "text in a font with no character map")
            elif scales := list(_picture_scales(page, contents)):
                for item in contents:
                    if item.type == raw.FPDF_PAGEOBJ_TEXT:  # It has been read already.
                        raw.FPDFTextObj_SetTextRenderMode(item, raw.FPDF_TEXTRENDERMODE_INVISIBLE)
                yield self._render_for_ocr(page, max(scales), "pictures")
        finally:
            page.close()

    def _text_by_glyph(self, page: Any, turns: int, guessed: str) -> tuple[str, str | None]:
        """The text, and why it is in doubt if it is."""
        if self._glyph_seconds > _GLYPH_SECONDS:
            return guessed, "Putting this script's letters in order takes too long. Split it up."
        began = time.process_time()
        text, is_reliable = spelling_order.text_from_glyphs(read_glyphs(page, turns))
        self._glyph_seconds += time.process_time() - began
        return text, None if is_reliable else _UNRELIABLE_FONTS

    def _render_for_ocr(self, page: Any, scale: float, what: str) -> Piece:
        if self._no_ocr:
            return Skipped(NO_OCR[self._no_ocr], (what,))
        if len(self._drawn) >= MAX_IMAGES:
            return Skipped(TOO_MANY_IMAGES, (what,))
        # Past the cap on time, the text that has been read would be lost as well.
        if self._seconds > _DRAWING_SECONDS:
            return Skipped("Drawing the pages for OCR takes too long. Split it up.", (what,))
        began, saved = time.process_time(), io.BytesIO()
        scale = min(max(scale, _MIN_SCALE), _MAX_SCALE, _MAX_SIDE / max(page.get_size()))
        image = page.render(scale=scale, grayscale=True).to_pil()
        # Without the blank around it, the logo on every page is the same image.
        image = ImageOps.expand(image.crop(ImageOps.invert(image).getbbox()), 20, fill=255)
        image.save(saved, "JPEG", quality=92)
        self._drawn.add(saved.getvalue())
        self._seconds += time.process_time() - began
        return Member(saved.getvalue(), (what,))


def _is_garbled(layer: Any, text: str) -> bool:
    count = layer.count_chars()
    sample = range(0, count, max(1, count // 200))
    unmapped = sum(raw.FPDFText_HasUnicodeMapError(layer, index) == 1 for index in sample)
    lost = max(unmapped * sample.step, len(_UNMAPPED.findall(text)))
    return lost >= 60 or lost * 2 > count > 0


def _picture_scales(page: Any, contents: list[Any]) -> Iterator[float]:
    """For each thing that may show text which is in no font, the scale that keeps its detail."""
    strokes = pixels = 0
    for item in contents:
        if item.type == raw.FPDF_PAGEOBJ_IMAGE:
            (width, height), (left, bottom, right, top) = item.get_px_size(), item.get_bounds()
            pixels += width * height  # A scan may be stored as many thin strips.
            if pixels >= MIN_PIXELS:
                yield max(width, height) / max(right - left, top - bottom, 1)
        elif item.type == raw.FPDF_PAGEOBJ_PATH:
            segments = raw.FPDFPath_CountSegments(item)
            strokes += segments if segments > 6 else 0  # Not the rules of a table.
    if strokes >= _STROKES_OF_A_LINE:
        yield _MIN_SCALE
    for index in range(raw.FPDFPage_GetAnnotCount(page)):
        annotation = raw.FPDFPage_GetAnnot(page, index)
        if raw.FPDFAnnot_GetSubtype(annotation) in _DRAWN_ANNOTATIONS:
            yield _MIN_SCALE
        raw.FPDFPage_CloseAnnot(annotation)
