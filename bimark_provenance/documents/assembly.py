"""Join pieces into one document."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import groupby

from bimark_provenance.documents.advice import join_messages
from bimark_provenance.documents.document import Document, Part, Unread
from bimark_provenance.documents.labels.found import FoundLabel
from bimark_provenance.documents.pieces import Format, Note, Piece, Skipped, Source, Text
from bimark_provenance.documents.places import Place, describe_runs, first_few
from bimark_provenance.errors import InputError

_MAX_UNREAD = 500
_MAX_NOTES = 20


class NoTextError(InputError):
    """A file gave no text. ``notes`` are the first few that its document would have had."""

    notes: Sequence[str] = ()


def assemble(pieces: Iterable[Piece], sha256: str | None = None) -> Document:
    """The document that these pieces make. One with no text at all is refused."""
    chunks: list[str] = []
    parts: list[Part] = []
    skipped: list[Skipped] = []
    labels: list[FoundLabel] = []
    notes: dict[str, list[Place]] = {}
    length, kind, own_length = 0, "text", None
    for piece in pieces:
        if isinstance(piece, Text | Source) and piece.text.strip():
            gap = "" if not chunks else piece.gap if isinstance(piece, Text) else "\n\n"
            start, length = length + len(gap), length + len(gap) + len(piece.text)
            if isinstance(piece, Source) and not chunks:
                own_length = length
            chunks += [gap, piece.text]
            if parts and parts[-1].place == piece.place:
                start = parts.pop().start
            parts.append(Part(piece.place, start, length))
        elif isinstance(piece, Skipped):
            skipped.append(piece)
        elif isinstance(piece, Note):
            notes.setdefault(piece.text, []).append(piece.place)
        elif isinstance(piece, Format):
            kind = piece.name
        elif isinstance(piece, FoundLabel):
            labels.append(piece)
    document = Document(
        "".join(chunks),
        kind,
        tuple(first_few([_note_with_places(*note) for note in notes.items()], _MAX_NOTES)),
        sha256,
        tuple(parts),
        _unread_places(skipped),
        None if own_length == length else own_length,
        labels=tuple(labels),
    )
    if not chunks:
        if len(skipped) == 1 and not skipped[0].place:
            raise InputError(skipped[0].reason)
        summary = "No text could be read from it." if skipped else "It holds no text."
        first = first_few(document.notes, 3)
        error = NoTextError(join_messages([summary, *first]))
        error.notes = first
        raise error
    return document


def _note_with_places(text: str, places: list[Place]) -> str:
    if places == [()]:
        return text
    where = "; ".join(first_few(describe_runs(enumerate(places)), 3))
    return f"{where[0].upper()}{where[1:]}: {text}"


def _unread_places(skipped: list[Skipped]) -> tuple[Unread, ...]:
    found: list[Unread] = []
    for reason, same in groupby(skipped, key=lambda piece: piece.reason):
        places = [piece.place or ("part of the file",) for piece in same]
        # A range here says that all of it went unread, so only unbroken runs of numbers join.
        # A place with no number gets an even one, which keeps it from joining its like.
        numbered = ((_number_of(place, 2 * at), place) for at, place in enumerate(places))
        found += [Unread(place, reason) for place in describe_runs(numbered)]
    if len(found) > _MAX_UNREAD:
        rest = f"{len(found) - _MAX_UNREAD:,} more places"
        found[_MAX_UNREAD:] = [Unread(rest, "Split the file up to see each.")]
    return tuple(found)


def _number_of(place: Place, default: int) -> int:
    numbers = (step.split()[1] for step in reversed(place) if " " in step)
    return next((int(number) for number in numbers if number.isdecimal()), default)
