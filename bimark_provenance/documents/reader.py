"""Read a file, and the files inside it, each in its own turn in the child process."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Self

from bimark_provenance.documents import limits
from bimark_provenance.documents.assembly import assemble
from bimark_provenance.documents.document import Document
from bimark_provenance.documents.labels.reading import with_label
from bimark_provenance.documents.limits import MAX_FILE_BYTES, RemainingLimits, check_size
from bimark_provenance.documents.ocr.reader import ImageReader, ocr_problem
from bimark_provenance.documents.parsing import parse
from bimark_provenance.documents.pieces import (
    File,
    Member,
    NeedsOcr,
    Note,
    Piece,
    Pieces,
    Skipped,
    Source,
    Text,
    count_piece,
    from_json,
    without_format,
)
from bimark_provenance.documents.reader_process import ReaderProcess
from bimark_provenance.documents.repairs import repaired_copies
from bimark_provenance.documents.sniffing import sniff
from bimark_provenance.errors import InputError


def read_file(path: str | Path, *, encoding: str | None = None) -> Document:
    """Read one document from disk."""
    return read_document(read_bytes(Path(path), MAX_FILE_BYTES), str(path), encoding=encoding)


def read_bytes(path: Path, limit: int) -> bytes:
    """A file's contents, unless it is past ``limit``."""
    try:
        check_size(path.stat().st_size, limit)
        with path.open("rb") as file:
            data = file.read(limit + 1)  # A pipe has no size to check first.
    except OSError as error:
        raise InputError(f"It cannot be read: {error.strerror}.") from None
    check_size(len(data), limit)
    return data


def read_document(data: bytes, name: str = "", *, encoding: str | None = None) -> Document:
    """Read one document from memory. Nothing is written anywhere."""
    with Reader() as reader:
        return reader.read(data, name, encoding)


class Reader:
    """Reads many files with the same child processes.

    Each starts when it is first needed, and ends with the ``with``.

    Attributes:
        file_process: Runs the reader of each format.
        row_process: Splits a batch into rows. It is still busy when a file inside a row is read.
        ocr_process: Keeps the OCR models loaded from one image to the next.
        ocr_problem: Why images cannot be read, if they cannot.
    """

    def __init__(self) -> None:
        self.file_process, self.row_process = ReaderProcess(), ReaderProcess()
        self.ocr_process = ReaderProcess("BIMARK_OCR", mib=4096, seconds=300)
        self.ocr_problem = ocr_problem()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in (self.file_process, self.row_process, self.ocr_process):
            process.stop()

    def read(self, data: bytes, name: str = "", encoding: str | None = None) -> Document:
        """As :func:`read_document`."""
        extraction = _Extraction(self, encoding)
        pieces = extraction.parse(Member(bytes(data), name=name), share=1.0)
        return extraction.finish(pieces, hashlib.sha256(data).hexdigest())

    def read_pieces(self, pieces: list[Piece], sha256: str) -> Document:
        """The document for pieces that are already parsed, such as those of one row."""
        extraction = _Extraction(self, None)
        extraction.count(pieces)
        return extraction.finish(pieces, sha256)


class _Extraction:
    """Reads one file and the files nested in it, under the limits that they share."""

    def __init__(self, reader: Reader, encoding: str | None) -> None:
        self._process, self._ocr_problem = reader.file_process, reader.ocr_problem
        self._encoding, self._limits = encoding, RemainingLimits()
        self._budget = self._process.budget()
        self._images = ImageReader(reader.ocr_process, reader.ocr_problem)

    def parse(self, member: Member, share: float) -> list[Piece]:
        """One file's own pieces. It may take this share of the time that is left."""
        check_size(len(member.data), MAX_FILE_BYTES)
        file = File(member.data, member.name, self._encoding, member.charset, self._ocr_problem)
        kind, pieces = sniff(file), list[Piece]()
        if kind == "text":  # Nothing is parsed, so the file's size bounds the cost.
            decoded = file.decode()
            pieces += [Source(decoded.text), *map(Note, decoded.notes)]
        else:
            fields = {name: value for name, value in vars(file).items() if name != "data"}
            values = self._process.run(
                parse, file.data, kind, fields, vars(self._limits), budget=self._budget, share=share
            )
            pieces += map(from_json, values)
            pieces = with_label(pieces, file.data, self._process, self._budget)
        if NeedsOcr() in pieces:
            pieces += self._images.read(file.data)
        self.count(pieces)
        return pieces

    def count(self, pieces: list[Piece]) -> None:
        """Count all of these pieces against the limits, or raise and count none."""
        remaining = replace(self._limits)
        for piece in pieces:
            count_piece(piece, remaining)
        self._limits = remaining

    def finish(self, pieces: list[Piece], sha256: str) -> Document:
        """Read the nested files, add a repaired copy of any garbled text, and join it all."""
        found = list(self._expand(pieces))
        return assemble([*found, *repaired_copies(found, self._limits)], sha256)

    def _expand(self, pieces: list[Piece], depth: int = 0) -> Pieces:
        """The pieces, with each member replaced by its own pieces."""
        # No member may use up the time of those that follow it.
        share = 1.0 if depth == 0 and sum(isinstance(p, Member) for p in pieces) == 1 else 0.5
        for piece in pieces:
            if isinstance(piece, Member):
                for inner in self._read_member(piece, depth + 1, share):
                    yield replace(inner, place=(*piece.place, *inner.place))
            else:
                yield piece

    def _read_member(self, member: Member, depth: int, share: float) -> Pieces:
        try:
            if depth > limits.MAX_DEPTH:
                raise InputError(limits.TOO_DEEP)
            pieces = self.parse(member, share)
        except limits.TooLongError:
            yield Skipped(limits.NO_ROOM)
        except InputError as error:
            yield Skipped(str(error))
        else:
            for piece in without_format(self._expand(pieces, depth)):
                yield Text(piece.text, piece.place) if isinstance(piece, Source) else piece
