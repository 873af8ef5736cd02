"""The text of a PDF page in a script whose glyphs are not drawn in the order of its letters."""

from __future__ import annotations

import math
import unicodedata
from bisect import bisect_right
from collections.abc import Iterator
from itertools import pairwise, zip_longest

import regex

from bimark_provenance.documents.formats.pdf.glyphs import KASHIDA, UNKNOWN, Glyph
from bimark_provenance.text import direction, syllables

_REORDERED = regex.compile(r"[\u0590-\u0eff\u1000-\u109f\u1780-\u17ff\ufb1d-\ufdff\ufe70-\ufefc]")
_SHAPED = regex.compile(r"[\ufb1d-\ufdff\ufe70-\ufefc]+")
_MARKS = regex.compile(r"\p{Mn}+")
_UNKNOWN_LETTER = regex.compile(rf"(?<=\w){UNKNOWN}|{UNKNOWN}(?=\w)")
_STRETCH = regex.compile(rf"(?<=[\p{{L}}\p{{M}}]){KASHIDA}++(?=\p{{L}})")
_IN_ORDER = regex.compile(r"ل[اأإآ]|الله|\P{M}\p{M}+")
_ONLY_URDU = "ے"
_MIN_LETTERS = 10
# In sizes of the font.
_TOUCHING, _STEEPEST = 0.35, 2.0
_SPACE, _NEW_LINE, _NO_WIDTH = 0.13, 0.75, 0.1


def is_reordered(text: str) -> bool:
    """Whether a text has words in right-to-left or Indic scripts, or in Thai and its relatives."""
    return len(_REORDERED.findall(text)) >= _MIN_LETTERS


def text_from_glyphs(glyphs: list[Glyph]) -> tuple[str, bool]:
    """The text, and whether it is reliable: so few letters are in doubt that no reply is missed."""
    lines = [_line_letters(line) for line in _split_lines(glyphs)]
    text = "\n".join(direction.in_spelling_order(syllables.in_spelling_order(lines)))
    # An unknown glyph that stands alone is a bullet or an icon.
    faults = len(_UNKNOWN_LETTER.findall(text)) + syllables.count_misspelt(text)
    is_reliable = faults < 3 or faults * 150 < len(_REORDERED.findall(text))
    return _STRETCH.sub("", text.replace(UNKNOWN, "")), is_reliable


def _split_lines(glyphs: list[Glyph]) -> Iterator[list[Glyph]]:
    line: list[Glyph] = []
    is_urdu = any(_ONLY_URDU in glyph.text for glyph in glyphs)
    for glyph in glyphs:
        if line and _is_repeat(line[-1], glyph):
            continue
        if line and not _is_mark(glyph):
            last = next((it for it in reversed(line[-20:]) if not _is_mark(it)), line[0])
            size = max(glyph.size, last.size)
            # In Urdu's usual fonts, each letter stands higher than the next, which it touches.
            gap = min(abs(glyph.left - last.right), abs(last.left - glyph.right))
            step = _STEEPEST if is_urdu and gap < _TOUCHING * size else _NEW_LINE
            if abs(glyph.baseline - last.baseline) > step * size:
                yield line
                line = []
        line.append(glyph)
    yield line


def _is_repeat(before: Glyph, glyph: Glyph) -> bool:
    """Some programs give a syllable's letters for each of its glyphs, or draw twice for bold."""
    if not glyph.text or glyph.text != before.text:
        return False
    has_no_width = glyph.right - glyph.left < _NO_WIDTH * glyph.size and len(glyph.text) > 1
    distance = math.dist((glyph.left, glyph.baseline), (before.left, before.baseline))
    return has_no_width or distance < _NO_WIDTH * glyph.size


def _is_mark(glyph: Glyph) -> bool:
    return bool(_MARKS.fullmatch(glyph.text))


def _line_letters(line: list[Glyph]) -> list[str]:
    """The letters of each glyph from left to right, with a space in each gap."""
    if any(direction.has_right_to_left(glyph.text) for glyph in line):
        line = _order_right_to_left_line(line)
    else:
        line = _order_left_to_right_line(line)
    # An invisible glyph that takes no room is a joiner.
    line = [
        glyph
        for glyph, after in zip_longest(line, line[1:])
        if glyph.text != " " or (after and after.left - glyph.left > _NO_WIDTH * after.size)
    ]
    units, edge = [glyph.text for glyph in line[:1]], line[0].right if line else 0.0
    for before, glyph in pairwise(line):
        is_apart = glyph.left - edge > _SPACE * glyph.size or glyph.left < edge - 3 * glyph.size
        if is_apart and not _is_mark(glyph) and " " not in (before.text, glyph.text):
            units.append(" ")
        edge = glyph.right if is_apart else max(edge, glyph.right)
        units.append(glyph.text)
    return [_SHAPED.sub(lambda it: unicodedata.normalize("NFKC", it[0]), unit) for unit in units]


def _order_left_to_right_line(line: list[Glyph]) -> list[Glyph]:
    """Each font's glyphs may be drawn in a pass of their own. A mark stays after its letter."""
    groups: list[list[Glyph]] = []
    for glyph in line:
        is_narrow = glyph.right - glyph.left < _NO_WIDTH * glyph.size and glyph.text != " "
        if groups and (is_narrow or _is_mark(glyph)):
            groups[-1].append(glyph)
        else:
            groups.append([glyph])
    return [glyph for group in sorted(groups, key=lambda it: it[0].left) for glyph in group]


def _order_right_to_left_line(line: list[Glyph]) -> list[Glyph]:
    """Programs draw from either side. A mark joins the letter that it is on."""
    bases = sorted((it for it in line if not _is_mark(it)), key=lambda it: (it.left, it.right))
    for glyph in bases:
        if not glyph.is_actual and len(glyph.text) > 1 and direction.has_right_to_left(glyph.text):
            # PDFium reverses a glyph's letters, unless it spelt them out from one character itself.
            glyph.text = glyph.text if _IN_ORDER.fullmatch(glyph.text) else glyph.text[::-1]
    letters = [glyph for glyph in bases if glyph.text.strip()]
    starts = [glyph.left for glyph in letters]
    for mark in filter(_is_mark, line) if letters else ():
        letters[max(0, bisect_right(starts, (mark.left + mark.right) / 2) - 1)].text += mark.text
    return bases
