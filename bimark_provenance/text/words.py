"""A text as the words that fingerprints are taken over: no case, punctuation or layout."""

from __future__ import annotations

import hashlib
import re
import unicodedata
from bisect import bisect_left
from collections.abc import Sequence

import numpy as np
import regex
from numpy.typing import NDArray

from bimark_provenance.base.canonical import utf8
from bimark_provenance.base.forks import cached_property
from bimark_provenance.text.lookalikes import TO_LATIN
from bimark_provenance.text.mapped import MappedText
from bimark_provenance.text.repair import UNSPACED, decode_characters
from bimark_provenance.text.spans import Span

# In unspaced scripts each character stands in for a word. This is part of the stored format.
_SPACED = rf"[[\p{{L}}\p{{N}}\p{{M}}\u200c\u200d]--[{UNSPACED}]]"
_WORD = regex.compile(
    rf"(?P<han>\p{{Han}})|(?P<sign>[[{UNSPACED}]&&[\p{{L}}\p{{N}}]]\p{{M}}*)"
    rf"|(?=[\p{{L}}\p{{N}}]){_SPACED}+(?:['’‘]{_SPACED}+)*",
    regex.VERSION1,
)
_ASCII_WORD = re.compile(rb"[a-z0-9]+")
_APOSTROPHE = re.compile(rb"'(?<=[a-z0-9]')(?=[a-z0-9])")
_IGNORED = str.maketrans("", "", "'’‘\u200c\u200d")
# How much of a word each unit counts for, when judging whether a passage is long enough.
_WEIGHTS = {"han": 0.8, "sign": 0.4}
_FRAGMENT_WEIGHT = 0.3
_MAX_PUNCTUATION = 4


class Words:
    """The words of a text, with where each lies. ``folded`` has them without case, in UTF-8."""

    def __init__(self, text: str) -> None:
        self._mapped = decode_characters(MappedText.of(text))
        plain = self._mapped.text
        if plain.isascii():  # The same words, several times faster.
            self.folded = _ASCII_WORD.findall(_APOSTROPHE.sub(b"", plain.lower().encode()))
        else:
            self.folded = [_fold(match[0]) for match in self._matches]
        self._digests: dict[int, bytes] = {}

    def __len__(self) -> int:
        return len(self.folded)

    @cached_property
    def _matches(self) -> list[regex.Match[str]]:
        return list(_WORD.finditer(self._mapped.text))

    @cached_property
    def weights(self) -> NDArray[np.float64]:
        """1 for a word, and less for a character or for a later part of a URL or number."""
        text, weights, previous_end = self._mapped.text, [], None
        for match in self._matches:
            gap = " " if previous_end is None else text[previous_end : match.start()]
            spaced = any(map(str.isspace, gap))
            weights.append(_WEIGHTS.get(match.lastgroup or "", 1.0 if spaced else _FRAGMENT_WEIGHT))
            previous_end = match.end()
        return np.array(weights)

    def digests(self, length: int) -> bytes:
        """16 bytes for each run of ``length`` words. They are unkeyed, so never store them."""
        if length not in self._digests:
            runs = zip(*(self.folded[offset:] for offset in range(length)), strict=False)
            self._digests[length] = b"".join(
                [hashlib.sha256(b" ".join(run)).digest()[:16] for run in runs]
            )
        return self._digests[length]

    def within(self, spans: Sequence[Span]) -> NDArray[np.intp]:
        """The positions of the words that start inside spans, which must not overlap."""
        words = range(len(self))

        def first_from(offset: int) -> int:
            return bisect_left(words, offset, key=lambda word: self.span(word, word + 1)[0])

        ranges = (np.arange(first_from(start), first_from(end)) for start, end in spans)
        return np.concatenate([np.empty(0, dtype=np.intp), *ranges])

    def span(self, first: int, last: int) -> Span:
        """Where words ``first`` up to ``last`` lie, with the punctuation attached to them."""
        text = self._mapped.text
        start, end = self._matches[first].start(), self._matches[last - 1].end()
        floor = self._matches[first - 1].end() if first else 0
        ceiling = self._matches[last].start() if last < len(self) else len(text)
        before, after = text[floor:start][-_MAX_PUNCTUATION:], text[end:ceiling][:_MAX_PUNCTUATION]
        # Punctuation between two words with no space belongs to the earlier one.
        if not first or any(map(str.isspace, before)):
            start -= len(regex.split(r"\s", before)[-1])
        return self._mapped.original(start, end + len(regex.split(r"\s", after)[0]))


def _fold(word: str) -> bytes:
    if not word.isascii():
        word = unicodedata.normalize("NFKC", word).translate(TO_LATIN)
    return utf8(word.casefold().translate(_IGNORED))
