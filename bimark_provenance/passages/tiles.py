"""Cut a long text into overlapping tiles, so that a bet on odds costs the same in any length.

Each tile starts with an equal share of the wealth. Betting on only the likeliest can therefore
lose evidence, and cannot add any.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Set

from bimark_provenance.base.forks import cached_property
from bimark_provenance.passages.letters import Letters
from bimark_provenance.passages.terms import terms_of
from bimark_provenance.text.spans import Span
from bimark_provenance.text.words import Words

STRIDE_WORDS = 300

_MAX_CHARACTERS = 12_000


class Tile:
    """Up to twice ``STRIDE_WORDS`` words of a text."""

    def __init__(self, text: str, words: Words, first: int) -> None:
        self._text, self._words = text, words
        self._first, self._last = first, min(len(words), first + 2 * STRIDE_WORDS)

    @cached_property
    def span(self) -> Span:
        """Where it lies in the text."""
        words, first, last = self._words, self._first, self._last
        start = words.span(first, first + 1)[0] if first else 0
        end = words.span(last - 1, last)[1] if last < len(words) else len(self._text)
        return start, min(end, start + _MAX_CHARACTERS)

    @property
    def text(self) -> str:
        return self._text[slice(*self.span)]

    @cached_property
    def terms(self) -> set[bytes]:
        """Its terms, for the index of words."""
        return terms_of(self._words.folded[self._first : self._last])

    @cached_property
    def letters(self) -> Letters:
        """Its letters, for a bet on odds."""
        return Letters(self.text)


class Tiles:
    """All the tiles of one text. A text of a reply's length is one tile.

    Attributes:
        all: In order.
        cost: What choosing one of them costs, in bits.
    """

    def __init__(self, text: str, words: Words) -> None:
        starts = range(0, max(1, len(words) - STRIDE_WORDS), STRIDE_WORDS)
        self.all = [Tile(text, words, first) for first in starts]
        self.cost = math.log2(len(self.all))

    def likeliest(self, terms: Set[bytes]) -> Tile:
        """The tile that has most of some terms, with more weight on those that few tiles have."""
        scores = Counter[int]()
        for term in terms if len(self.all) > 1 else ():
            if numbers := self._tiles_by_term.get(term):
                rarity = 1 + (len(self.all) // len(numbers)).bit_length()
                scores.update(dict.fromkeys(numbers, rarity))
        return self.all[min(scores, key=lambda number: (-scores[number], number), default=0)]

    @cached_property
    def _tiles_by_term(self) -> dict[bytes, list[int]]:
        by_term = defaultdict(list)
        for number, tile in enumerate(self.all):
            for term in tile.terms:
                by_term[term].append(number)
        return by_term
