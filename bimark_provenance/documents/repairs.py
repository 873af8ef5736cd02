"""Add a repaired copy of text that was saved in the wrong encoding, or has readings in brackets.

The text as it stands is always kept, since a reply may itself have held those characters.
"""

from __future__ import annotations

from collections.abc import Sequence

from bimark_provenance.documents.limits import NO_ROOM, RemainingLimits, TooLongError
from bimark_provenance.documents.pieces import Note, Piece, Pieces, Skipped, Source, Text
from bimark_provenance.text.mojibake import Repairer, blocks, is_lost
from bimark_provenance.text.ruby import without_brackets

_REPAIRED = (
    "Some text seems to have been saved in the wrong encoding, so a repaired copy was added."
)
_LOST = (
    "Many of its letters were lost or garbled by a wrong encoding. "
    "Name its encoding, or find an earlier copy."
)


def repaired_copies(pieces: Sequence[Piece], remaining: RemainingLimits) -> Pieces:
    """What to add after these pieces: the copies, and the places that are past repair."""
    repairer, remarks = Repairer(), dict[Piece, None]()
    for piece in pieces:
        if not isinstance(piece, Text | Source) or (piece.text.isascii() and "?" not in piece.text):
            continue
        for added in _repair_piece(piece, repairer):
            if not isinstance(added, Text):
                remarks[added] = None
                continue
            try:
                remaining.take(characters=len(added.text) + len(added.gap))
            except TooLongError:
                remarks[Skipped(NO_ROOM, added.place)] = None
            else:
                yield added
    yield from remarks


def _repair_piece(piece: Text | Source, repairer: Repairer) -> Pieces:
    gap = piece.gap if isinstance(piece, Text) else "\n\n"
    for block in blocks(piece.text):
        if is_lost(text := repairer.repair(block)):
            yield Skipped(_LOST, piece.place)
        if text != block:
            yield Text(text, (*piece.place, "encoding repaired"), gap)
            yield Note(_REPAIRED)
        gap = "\n\n" if text == block else ""
    if (text := without_brackets(piece.text)) != piece.text:
        yield Text(text, (*piece.place, "without readings"))
