"""A log file as text, which may be compressed, and is never in memory whole."""

from __future__ import annotations

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TextIO, cast

from bimark_provenance.documents.decoding import guess_code_page, is_mostly_utf8, unicode_encoding
from bimark_provenance.errors import InputError

_SAMPLE = 65536
_GZIP = b"\x1f\x8b"
_ZIP_OR_OFFICE = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class LogFile:
    """A file to read more than once. Bytes that do not fit its encoding become U+FFFD."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self._path = path
        self.notes: list[str] = []
        if not path.is_file():
            problem = "It is a folder or a pipe" if path.exists() else "There is no such file"
            raise InputError(f"{problem}. Name each file to import.")
        with self._bytes() as file:
            start = file.read(_SAMPLE)
        if start.startswith(_ZIP_OR_OFFICE):
            raise InputError("It is a workbook or an archive. Save it as CSV, or unpack it.")
        self._encoding = encoding or unicode_encoding(start) or self._guess_encoding()
        try:
            "".encode(self._encoding)
        except (LookupError, ValueError):
            raise InputError(f"{encoding!r} is not a known text encoding.") from None

    @contextmanager
    def text(self) -> Iterator[TextIO]:
        """The text from its start, with its line ends as they are."""
        name = codecs.lookup(self._encoding).name
        with self._bytes() as file:
            yield io.TextIOWrapper(file, "utf-8-sig" if name == "utf-8" else name, "replace", "")

    @contextmanager
    def _bytes(self) -> Iterator[IO[bytes]]:
        try:
            with self._path.open("rb") as file:
                is_gzip = file.peek(2).startswith(_GZIP)
                yield cast(IO[bytes], gzip.GzipFile(fileobj=file)) if is_gzip else file
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise InputError("Its compression is damaged, or the file is cut off.") from None
        except UnicodeError:
            raise InputError(f"It is not valid {self._encoding}. Check the encoding.") from None

    def _lines(self) -> Iterator[bytes]:
        with self._bytes() as file:
            while line := file.readline(_SAMPLE):
                yield line

    def _guess_encoding(self) -> str:
        """All of the file is looked at, since its first accent may be anywhere."""
        if is_mostly_utf8(self._lines()):
            return "utf-8"
        sample = b""
        for line in self._lines():
            if not line.isascii() and line.decode("utf-8", "ignore").encode() != line:
                sample += line  # It is not valid UTF-8.
            if len(sample) >= _SAMPLE:
                break
        guess = guess_code_page(sample)
        self.notes.append(
            f"The file is not UTF-8, so it was read as {guess}. If that is wrong, give --encoding."
        )
        return guess
