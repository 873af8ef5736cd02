"""The glyphs of a PDF page, as they were drawn and without PDFium's guesses at their order."""

from __future__ import annotations

import ctypes
import math
from dataclasses import dataclass
from typing import Any

from pypdfium2 import raw

from bimark_provenance.documents.decoding import join_surrogates

UNKNOWN = "\ufffd"
#: The stroke that stretches an Arabic word to fill its line.
KASHIDA = "\u0640"


@dataclass(slots=True)
class Glyph:
    """One glyph, or several for which the file gives the letters together.

    Attributes:
        text: Its letters.
        left: Where it starts along the line.
        right: Where it ends.
        baseline: Where it is across the line.
        size: Of its font, on the page.
        is_actual: Whether the letters are the file's ``ActualText``, and so in spelling order.
    """

    text: str
    left: float
    right: float
    baseline: float
    size: float
    is_actual: bool = False


def read_glyphs(page: Any, turns: int) -> list[Glyph]:
    """In the order of drawing. The page's text runs this many quarter turns from upright."""
    items = [it for it in page.get_objects(max_depth=30) if it.type == raw.FPDF_PAGEOBJ_TEXT]
    spans = [_actual_text(item) for item in items]
    # PDFium would put the letters of a span at its first glyph, and take the rest for a space.
    for item in items:
        for index in reversed(range(raw.FPDFPageObj_CountMarks(item))):
            raw.FPDFPageObj_RemoveMark(item, raw.FPDFPageObj_GetMark(item, index))
    drawn, glyphs, previous = _glyphs_by_object(page.get_textpage(), turns), list[Glyph](), None
    for item, span in zip(items, spans, strict=True):
        own = drawn.get(_address(item.raw), [])
        if span is None:
            glyphs += own or ([] if turns or not glyphs else _omitted_space(item, glyphs[-1].size))
        else:
            if span != previous:
                glyphs.append(Glyph(span[1], math.inf, -math.inf, 0.0, 0.0, is_actual=True))
            for glyph in own:
                _extend(glyphs[-1], glyph)
        previous = span
    return _place_inkless_spans(glyphs)


def _omitted_space(item: Any, size: float) -> list[Glyph]:
    """PDFium leaves out a space that is drawn by itself. Only its start is known."""
    left, _, right, _ = item.get_bounds()
    if item.level or right - left > 0.01:
        return []
    matrix = item.get_matrix()
    return [Glyph(" ", matrix.e, matrix.e, matrix.f, size)]


def _extend(span: Glyph, glyph: Glyph) -> None:
    if glyph.right - glyph.left >= span.right - span.left:  # A mark lies off the baseline.
        span.baseline, span.size = glyph.baseline, glyph.size
    span.left, span.right = min(span.left, glyph.left), max(span.right, glyph.right)


def _place_inkless_spans(glyphs: list[Glyph]) -> list[Glyph]:
    """PDFium leaves out a glyph with no ink, so its span is put after the one before it."""
    found: list[Glyph] = []
    for glyph in glyphs:
        if math.isfinite(glyph.left):
            found.append(glyph)
        elif found and glyph.text.strip():
            last = found[-1]
            found.append(Glyph(glyph.text, last.right, last.right, last.baseline, last.size, True))
    return found


def _actual_text(item: Any) -> tuple[int | None, str] | None:
    """The outermost span around a text object that gives its letters, and those letters."""
    for index in range(raw.FPDFPageObj_CountMarks(item)):
        mark, length = raw.FPDFPageObj_GetMark(item, index), ctypes.c_ulong()
        if raw.FPDFPageObjMark_GetParamBlobValue(mark, b"ActualText", None, 0, length):
            buffer = (ctypes.c_ubyte * length.value)()
            raw.FPDFPageObjMark_GetParamBlobValue(mark, b"ActualText", buffer, len(buffer), length)
            data = bytes(buffer)
            is_wide, is_utf8 = data[:2] in (b"\xfe\xff", b"\xff\xfe"), data[:3] == b"\xef\xbb\xbf"
            encoding = "utf-16" if is_wide else "utf-8-sig" if is_utf8 else "latin-1"
            return _address(mark), data.decode(encoding, "replace")
    return None


def _glyphs_by_object(layer: Any, turns: int) -> dict[int | None, list[Glyph]]:
    found: dict[int | None, list[Glyph]] = {}
    sizes: dict[int | None, float] = {}
    x, y, box, last = ctypes.c_double(), ctypes.c_double(), raw.FS_RECTF(), None
    for at in range(layer.count_chars()):
        if raw.FPDFText_IsGenerated(layer, at):
            continue
        owner = _address(raw.FPDFText_GetTextObject(layer, at))
        if owner not in sizes:
            raw.FPDFText_GetMatrix(layer, at, matrix := raw.FS_MATRIX())
            sizes[owner] = abs(raw.FPDFText_GetFontSize(layer, at)) * math.hypot(matrix.a, matrix.b)
        code = raw.FPDFText_GetUnicode(layer, at)
        is_known = 0 < code < 0x110000 and raw.FPDFText_HasUnicodeMapError(layer, at) != 1
        letter = "-" if code in (2, 0xFFFE) else chr(code) if is_known else UNKNOWN
        raw.FPDFText_GetCharOrigin(layer, at, x, y)
        raw.FPDFText_GetLooseCharBox(layer, at, box)
        # The matrix lacks its scale in some of the lines that PDFium has turned round.
        size = max(
            sizes[owner], (box.right - box.left if turns % 2 else box.top - box.bottom) / 2.5
        )
        if (code < 0x80 or not is_known) and not turns and _is_stroke(layer, at, y.value, size):
            letter = KASHIDA
        left, right, baseline = (
            (x.value, box.right, y.value),
            (-y.value, -box.bottom, x.value),
            (-x.value, -box.left, -y.value),
            (y.value, box.top, -x.value),
        )[turns]
        # The letters of a ligature share its box.
        if (here := (owner, left, baseline, box.left, box.right, box.top)) == last:
            found[owner][-1].text += letter
        else:
            glyph = Glyph(letter, left, max(left, right), baseline, size)
            found.setdefault(owner, []).append(glyph)
        last = here
    for glyph in (glyph for own in found.values() for glyph in own if len(glyph.text) > 1):
        glyph.text = join_surrogates(glyph.text)
    return found


def _is_stroke(layer: Any, at: int, baseline: float, size: float) -> bool:
    """Whether a glyph is a flat line on the baseline. LibreOffice gives a kashida any letter."""
    edges = left, right, bottom, top = [ctypes.c_double() for _ in range(4)]
    raw.FPDFText_GetCharBox(layer, at, *edges)
    height = top.value - bottom.value
    is_flat = size / 50 < height < min(size / 7, (right.value - left.value) / 2)
    return is_flat and abs(bottom.value - baseline) < size / 30


def _address(pointer: Any) -> int | None:
    return ctypes.addressof(pointer.contents) if pointer else None
