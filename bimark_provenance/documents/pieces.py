"""The ``File`` that a format's reader is given, and the pieces of a document that it yields."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import PurePosixPath
from typing import Any

from bimark_provenance.documents.advice import OcrProblem, with_advice, without_advice
from bimark_provenance.documents.decoding import decode
from bimark_provenance.documents.document import Document
from bimark_provenance.documents.labels.found import FoundLabel
from bimark_provenance.documents.limits import LimitError, RemainingLimits
from bimark_provenance.documents.places import Place
from bimark_provenance.errors import InputError


@dataclass(frozen=True)
class File:
    """A file, or one inside another.

    Attributes:
        data: Its bytes.
        name: Only a hint, for formats that the bytes do not tell apart.
        encoding: The one that the user named.
        charset: The one that the file around it declared.
        no_ocr: Why OCR is unavailable, if it is. Pages are then not drawn for it.
    """

    data: bytes = field(repr=False)
    name: str = ""
    encoding: str | None = None
    charset: str | None = None
    no_ocr: OcrProblem | None = None

    @property
    def suffix(self) -> str:
        """In lower case, with its dot."""
        return PurePosixPath(self.name.strip()).suffix.lower()

    def decode(self) -> Document:
        """Its characters, with a note if their encoding was guessed."""
        return decode(self.data, self.encoding, self.charset)


@dataclass(frozen=True)
class Text:
    """Some text. ``gap`` goes between it and the text before it."""

    text: str = field(repr=False)
    place: Place = ()
    gap: str = "\n\n"


@dataclass(frozen=True)
class Source:
    """A text file's characters, unchanged. Any pieces after it are decoded from parts of it."""

    text: str = field(repr=False)
    place: Place = ()


@dataclass(frozen=True)
class Member:
    """A file inside this one, which is read in its turn."""

    data: bytes = field(repr=False)
    place: Place = ()
    name: str = ""
    charset: str | None = None


@dataclass(frozen=True)
class Skipped:
    """Something that was not read."""

    reason: str
    place: Place = ()


@dataclass(frozen=True)
class Note:
    """What was guessed, or left out as holding no text."""

    text: str
    place: Place = ()


@dataclass(frozen=True)
class Format:
    """What the file turned out to be."""

    name: str
    place: Place = ()


@dataclass(frozen=True)
class NeedsOcr:
    """The file is an image that may hold text."""

    place: Place = ()


Piece = Text | Source | Member | Skipped | Note | Format | NeedsOcr | FoundLabel
Pieces = Iterator[Piece]

_KINDS = {kind.__name__: kind for kind in (Text, Source, Member, Skipped, Note, Format, NeedsOcr)}


def within(place: Place, pieces: Iterable[Piece]) -> Pieces:
    """Prefix each piece's place. An error becomes a ``Skipped``, so that the file is read on."""
    try:
        for piece in pieces:
            yield replace(piece, place=(*place, *piece.place))
    except (LimitError, MemoryError):
        raise
    except InputError as error:
        yield Skipped(str(error), place)
    except Exception as error:  # Damage can surface in any layer.
        yield Skipped(reader_failed(error), place)


def reader_failed(error: Exception) -> str:
    """Names only the type of an unexpected error, since its message could quote the file."""
    return f"It may be damaged: its reader failed with {type(error).__name__}."


def without_format(pieces: Iterable[Piece]) -> Pieces:
    """The pieces of a nested file, whose format is not that of the document."""
    return (piece for piece in pieces if not isinstance(piece, Format))


def count_piece(piece: Piece, remaining: RemainingLimits) -> None:
    """Count a piece against the limits."""
    if isinstance(piece, Text):
        remaining.take(characters=len(piece.text) + len(piece.gap))
    elif isinstance(piece, Source):
        remaining.take(characters=len(piece.text))
    elif isinstance(piece, Member):
        remaining.take(characters=len("\n\n"), size=len(piece.data), members=1)


def to_json(piece: Piece) -> list[Any]:
    """A piece as JSON values, for the child process to send."""
    fields = vars(piece)
    if isinstance(piece, Member):
        fields = fields | {"data": base64.b64encode(piece.data).decode()}
    elif isinstance(piece, Skipped):
        fields = fields | {"without_advice": without_advice(piece.reason)}
    return [type(piece).__name__, fields]


def from_json(value: list[Any]) -> Piece:
    """Undo :func:`to_json`."""
    kind, fields = value
    if kind == Member.__name__:
        fields["data"] = base64.b64decode(fields["data"])
    elif kind == Skipped.__name__:
        fields["reason"] = with_advice(fields["reason"], fields.pop("without_advice"))
    piece: Piece = _KINDS[kind](**fields | {"place": tuple(fields["place"])})
    return piece
