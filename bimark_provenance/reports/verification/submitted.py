"""The files that are given to be verified, and what they could have been before a re-save."""

from __future__ import annotations

import codecs
import hashlib
import io
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from bimark_provenance.base.canonical import utf8
from bimark_provenance.base.forks import cached_property
from bimark_provenance.documents.decoding import decode
from bimark_provenance.documents.limits import MAX_BATCH_BYTES, MAX_EXPANDED_BYTES, MAX_FILE_BYTES
from bimark_provenance.documents.reader import read_bytes
from bimark_provenance.errors import InputError
from bimark_provenance.reports.trailer import TAIL_BYTES

RESAVED = "its line endings, final newline, byte-order mark or encoding"

# A text may have ended in up to three newlines.
_ENDINGS = {newline * count for newline in (b"\n", b"\r\n", b"\r") for count in range(4)}
_MAX_MEMBERS = 50
# zipfile expands the other methods without a limit.
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_ZIP_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    ValueError,
)


@dataclass(eq=False)
class SubmittedFile:
    """A file of any size. ``as_original`` says that it was given as the original of a result."""

    name: str
    size: int
    open: Callable[[], IO[bytes]]
    as_original: bool = False

    @classmethod
    def of_bytes(cls, name: str, data: bytes, as_original: bool = False) -> SubmittedFile:
        """A file in memory."""
        return cls(name, len(data), lambda: io.BytesIO(data), as_original)

    @classmethod
    def of_path(cls, path: Path, as_original: bool = False) -> SubmittedFile:
        """A file on disk, or a pipe, which can be read only once."""
        try:
            if not path.is_file():
                return cls.of_bytes(str(path), read_bytes(path, MAX_BATCH_BYTES), as_original)
            path.open("rb").close()
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}.") from None
        return cls(str(path), path.stat().st_size, lambda: path.open("rb"), as_original)

    def read(self, limit: int = MAX_FILE_BYTES) -> bytes:
        """All of it, or nothing if it is past the limit."""
        with self.open() as file:
            return file.read() if self.size <= limit else b""

    def tail(self) -> bytes:
        """Enough of its end to hold a signature."""
        with self.open() as file:
            file.seek(max(0, self.size - TAIL_BYTES))
            return file.read()

    def text(self) -> str:
        """Its characters, in whatever encoding it was saved. A large file gives only its end."""
        try:
            return decode(self.read() or self.tail()).text
        except InputError:
            return ""

    @cached_property
    def sha256(self) -> str:
        """The hash of its bytes."""
        with self.open() as file:
            digest = hashlib.sha256()
            while chunk := file.read(2**20):
                digest.update(chunk)
        return digest.hexdigest()

    @cached_property
    def earlier_hashes(self) -> set[str]:
        """The hashes that it could have had before it was saved again, with any final newlines."""
        data, found = self.read(MAX_BATCH_BYTES), set()
        for form in earlier_forms(data) if data else ():
            start = hashlib.sha256(form)
            for ending in _ENDINGS:
                digest = start.copy()
                digest.update(ending)
                found.add(digest.hexdigest())
        return found


def unpack_report_archive(file: SubmittedFile, max_bytes: int) -> list[SubmittedFile]:
    """The files in a zip archive that has a CSV report's signature, up to ``max_bytes`` bytes."""
    with file.open() as stream:
        if stream.read(4) != b"PK\x03\x04":
            return []
        try:
            archive = zipfile.ZipFile(stream)
        except _ZIP_ERRORS:
            return []
        entries = [entry for entry in archive.infolist() if entry.file_size]
        if not any(entry.filename.endswith(".csv.jws") for entry in entries):
            return []
        if len(entries) > _MAX_MEMBERS or sum(entry.file_size for entry in entries) > max_bytes:
            raise InputError(
                f"At most {_MAX_MEMBERS} files of a zip archive are unpacked, and "
                f"{MAX_EXPANDED_BYTES // 2**20} MiB in all. Unpack this one yourself."
            )
        if any(entry.compress_type not in _METHODS for entry in entries):
            raise InputError("This zip archive is packed in an unusual way. Unpack it yourself.")
        try:
            return [_member(file.name, archive, entry) for entry in entries]
        except _ZIP_ERRORS:
            raise InputError("This zip archive is damaged or encrypted.") from None


def _member(name: str, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> SubmittedFile:
    with archive.open(entry) as member:
        data = member.read(entry.file_size)  # Without a size, it would first expand all there is.
    return SubmittedFile.of_bytes(f"{name}/{entry.filename}", data)


def earlier_forms(data: bytes) -> Iterator[bytes]:
    """What a text file could have been, without its final newlines. A binary file has none."""
    try:
        text = decode(data).text
    except InputError:
        return
    bases = [data.removeprefix(codecs.BOM_UTF8)]
    # A byte that could not be decoded was lost, and could have been anything.
    if "\ufffd" not in text and (as_utf8 := utf8(text)) != bases[0]:
        bases.append(as_utf8)
    for base in bases:
        plain = (base := base.rstrip(b"\r\n")).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        for form in {base, plain, plain.replace(b"\n", b"\r\n"), plain.replace(b"\n", b"\r")}:
            yield form
            yield codecs.BOM_UTF8 + form
