"""A found text as bare letters, in which a token of any tokenizer can be looked up."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.text.folding import fold
from bimark_provenance.text.mapped import MappedText
from bimark_provenance.text.repair import decode_characters

_STEM = 5


class FoldedToken(NamedTuple):
    """A token as it is looked up."""

    letters: str
    starts_word: bool

    @staticmethod
    @lru_cache(maxsize=1 << 15)
    def of(text: str) -> FoldedToken:
        """Fold a token as a found text is folded."""
        return FoldedToken("".join(fold(text).split()), text[:1].isspace())


class Places(NamedTuple):
    """Where a token may lie, each field as ``[places]``. A ``whole`` one ends where a word does."""

    starts: NDArray[np.intp]
    ends: NDArray[np.intp]
    whole: NDArray[np.bool_]


_NOWHERE = Places(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0, np.bool_))


class Letters:
    """One text. A position is the gap before a letter, so there is one more than there are letters.

    Attributes:
        edge: For each position, whether a word or a sign starts or ends there.
        line_start: Whether a line does.
        sentence_start: Whether a line or a sentence does.
    """

    def __init__(self, text: str) -> None:
        spaced = fold(decode_characters(MappedText.of(text)).text)
        signs = np.array(list(spaced), dtype="U1")
        kept = (signs != " ") & (signs != "\n")
        self._text, position = "".join(spaced.split()), kept.cumsum()
        alphabetic = np.strings.isalnum(signs[kept])
        self.edge = np.concatenate([[True], ~(alphabetic[:-1] & alphabetic[1:]), [True]])
        self.edge = self.edge[: len(self) + 1]
        self.edge[position[~kept]] = True
        self.line_start = np.zeros(len(self) + 1, dtype=np.bool_)
        self.line_start[[0, -1]] = self.line_start[position[signs == "\n"]] = True
        self.sentence_start = self.line_start.copy()
        self.sentence_start[position[np.isin(signs, list(".!?:。"))]] = True
        self._edges = np.flatnonzero(self.edge)
        self._places: dict[FoldedToken, Places] = {}

    def __len__(self) -> int:
        return len(self._text)

    def contains(self, token: FoldedToken) -> bool:
        """Whether its letters are anywhere in the text."""
        return token.letters in self._text

    def find(self, letters: str, start: int, skipped: int) -> int:
        """Where some letters are, from ``start`` to so many letters after it, or -1."""
        return self._text.find(letters, start, start + skipped + len(letters))

    def places(self, token: FoldedToken) -> Places:
        """Where the token's letters are, and where a word starts with the first five of them."""
        if (known := self._places.get(token)) is None:
            known = self._places[token] = self._find(token) if token.letters else _NOWHERE
        return known

    def _find(self, token: FoldedToken) -> Places:
        text, letters, found = self._text, token.letters, []
        sought = letters[:_STEM] if token.starts_word else letters
        at = text.find(sought)
        while at >= 0:
            if not token.starts_word or self.edge[at]:
                if text.startswith(letters, at):
                    found.append((at, at + len(letters), self.edge[at + len(letters)]))
                else:
                    found.append((at, self._edges[self._edges.searchsorted(at + _STEM)], False))
            at = text.find(sought, at + 1)
        if not found:
            return _NOWHERE
        starts, ends, whole = np.array(found, dtype=np.intp).T
        return Places(starts, ends, whole.astype(np.bool_))
