"""Tell sentences from the names, numbers and code that files keep beside them."""

from __future__ import annotations

import re
from collections.abc import Iterable

from bimark_provenance.documents.pieces import Piece, Pieces, Text
from bimark_provenance.documents.places import Place

#: Fewer words than this are shorter than the shortest passage that the registry indexes.
MIN_WORDS = 8

# Scripts without spaces count a word for each character.
_WORD = re.compile(r"[\u0e00-\u109f\u1780-\u17ff\u3040-\u9fff]|(?<!\S)[\"'(*#\[]{0,3}[^\W\d_]")
_LETTERS = re.compile(r"\w+")


def is_prose(text: str) -> bool:
    """Whether there are enough words here for a reply."""
    return any(count >= MIN_WORDS for count, _ in enumerate(_WORD.finditer(text), start=1))


def read_ruby(texts: Iterable[str], place: Place = ()) -> Pieces:
    """Ruby (pronunciation above a word) would cut up its sentence, so it follows the text."""
    if is_prose(text := " ".join(texts)):
        yield Text(text, (*place, "ruby"))


def without_repeats(versions: Iterable[Iterable[Piece]]) -> Pieces:
    """The pieces of several versions of one message, less any text that another version holds."""
    pieces = [piece for version in versions for piece in version]
    words = {
        at: _LETTERS.findall(piece.text)
        for at, piece in enumerate(pieces)
        if isinstance(piece, Text)
    }
    fullest = max(words, key=lambda at: len(words[at]), default=None)
    for at, piece in enumerate(pieces):
        # Only the first few are compared, so that many versions do not take quadratic time.
        if fullest is not None and at in words and at != fullest and at < 20:
            rest = iter(words[fullest])
            if all(word in rest for word in words[at]):
                continue
        yield piece
