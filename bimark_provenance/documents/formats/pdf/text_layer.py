"""A page's text from PDFium, less the spaces and line breaks that it wrongly guesses."""

from __future__ import annotations

import math
import re
import unicodedata
from bisect import bisect_left
from itertools import pairwise
from statistics import median, mode
from typing import Any, NamedTuple

from pypdfium2 import raw

from bimark_provenance.documents.decoding import join_surrogates

# In heights of a line. The narrowest space between words is about twice this.
_TOUCHING = 0.09
_MAX_LETTER_SPACING = 0.4
_RUBY_SIZE, _TAKEN_OUT = 0.65, "\uffff"
# PDFium takes the step up to ruby text, and the one down again, for a space or a new line.
_AROUND_RUBY = re.compile(r"\s?\uffff[\s\uffff]*+")
_KANJI, _KANA = re.compile("[\u3400-\u9fff]"), re.compile("[\u3041-\u30ff\u3105-\u312f]+")
# Fonts draw these with the glyphs of ordinary kanji, and some programs then give the wrong one.
_RADICAL = re.compile("[\u2f00-\u2fd5]")
_LONE_LETTER = re.compile(r"(?<!\S)[A-Za-z](?!\S)")


class _Box(NamedTuple):
    """Measured along the line of writing, and across it."""

    start: float
    end: float
    low: float
    high: float


class TextLayer:
    """The characters of one page, which is turned so that most of them are upright."""

    def __init__(self, page: Any) -> None:
        self.layer, self.ruby = page.get_textpage(), ""
        count = self.layer.count_chars()
        sample = range(0, count, max(1, count // 20))
        angles = [max(0.0, raw.FPDFText_GetCharAngle(self.layer, at)) for at in sample]
        self.turns = mode([round(angle / (math.pi / 2)) % 4 for angle in angles] or [0])
        # PDFium puts the pieces of a line in order from left to right, whichever way it runs.
        if count > 200 and page.get_rotation() != (upright := -90 * self.turns % 360):
            page.set_rotation(upright)
            self.layer = page.get_textpage()

    def text(self) -> str:
        """The text, with a line feed after each line. Ruby is moved to the attribute ``ruby``."""
        count, text = self.layer.count_chars(), self.layer.get_text_range()
        if len(text) != count:
            codes = (raw.FPDFText_GetUnicode(self.layer, at) for at in range(count))
            text = "".join(chr(code) if 0 < code < 0x110000 else "\ufffd" for code in codes)
        letters = list(text)
        # Chromium sets an empty glyph at each soft hyphen, which PDFium takes for a new line.
        for found in re.finditer(r"(?<=.)\r\n(?=.)", text):
            if abs(self._gap(found.start() - 1, found.end())) < _TOUCHING:
                letters[found.start() : found.end()] = "", ""
        for line in re.finditer(r"[^\r\n]{10,}", text):
            if len(_LONE_LETTER.findall(line[0])) * 4 > len(line[0].split()) + 4:
                for at in self._spaces_inside_words(text, *line.span()):
                    letters[at] = ""
        for at in self._ruby_positions(text):
            self.ruby += text[at]
            letters[at] = _TAKEN_OUT
        text = join_surrogates("".join(letters))
        # PDFium puts one character for a hyphen at the end of a line and the break after it.
        text = re.sub("[\x02\ufffe]", "-\n", text).replace("\r\n", "\n")
        text = _AROUND_RUBY.sub("", text)
        return _RADICAL.sub(lambda found: unicodedata.normalize("NFKC", found[0]), text)

    def _ruby_positions(self, text: str) -> list[int]:
        """Ruby: kana of half the size of the kanji that come before or after them."""
        kanji = [found.start() for found in _KANJI.finditer(text)]
        found: list[int] = []
        for run in _KANA.finditer(text) if kanji else ():
            near = bisect_left(kanji, run.start())
            limit = _RUBY_SIZE * min(map(self._height, kanji[max(0, near - 1) : near + 1]))
            if min(self._height(run.start()), self._height(run.end() - 1)) < limit:
                found += (at for at in range(*run.span()) if self._height(at) < limit)
        return found

    def _height(self, at: int) -> float:
        box = self._box(at)
        return box.high - box.low

    def _spaces_inside_words(self, text: str, start: int, end: int) -> list[int]:
        """In a line whose letters are set apart, the spaces that are no wider than that."""
        drawn = [at for at in range(start, end) if not raw.FPDFText_IsGenerated(self.layer, at)]
        gaps = {
            (one, other): self._gap(one, other)
            for one, other in pairwise(drawn)
            if " " not in (text[one], text[other])
        }
        if not gaps or (spacing := median(gaps.values())) > _MAX_LETTER_SPACING:
            return []
        return [
            at
            for (one, other), gap in gaps.items()
            if abs(gap - spacing) < _TOUCHING
            for at in range(one + 1, other)
        ]

    def _gap(self, one: int, other: int) -> float:
        """From one character to the next, in heights. Infinite if they are not on one line."""
        first, second = self._box(one), self._box(other)
        height = first.high - first.low
        if height <= 0 or abs(second.low - first.low) > height / 4:
            return math.inf
        return (second.start - first.end) / height

    def _box(self, at: int) -> _Box:
        box = raw.FS_RECTF()
        raw.FPDFText_GetLooseCharBox(self.layer, at, box)
        across = (box.left, box.right) if self.turns % 2 else (box.bottom, box.top)
        along = (box.bottom, box.top) if self.turns % 2 else (box.left, box.right)
        start, end = (-along[1], -along[0]) if self.turns in (1, 2) else along
        return _Box(start, end, *across)
