"""Zip and tar archives, and single compressed files."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import tarfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import PurePosixPath

from bimark_provenance.documents.formats.epub import read_epub
from bimark_provenance.documents.formats.office.ooxml import read_ooxml
from bimark_provenance.documents.formats.office.opendocument import read_opendocument
from bimark_provenance.documents.formats.zip_package import ZipPackage
from bimark_provenance.documents.limits import (
    MAX_FILE_BYTES,
    check_expanded_size,
    check_member_count,
    check_size,
)
from bimark_provenance.documents.pieces import File, Format, Member, Note, Pieces, Skipped, within
from bimark_provenance.documents.places import named
from bimark_provenance.errors import InputError

# By their first bytes.
_COMPRESSIONS: dict[bytes, tuple[str, Callable[[io.BytesIO], io.BufferedIOBase]]] = {
    b"\x1f": ("gzip", gzip.open),
    b"B": ("bzip2", bz2.open),
    b"\xfd": ("xz", lzma.open),
}
_CUT_SHORT = "The archive is damaged or cut short here."


def read_zip(file: File) -> Pieces:
    """An archive, or one of the formats that are zip files inside."""
    package = ZipPackage(file.data)
    kind = package.read("mimetype").strip() if "mimetype" in package else b""
    if "_rels/.rels" in package and "[Content_Types].xml" in package:
        yield from read_ooxml(package)
    elif kind.startswith(b"application/vnd.oasis.opendocument."):
        yield from read_opendocument(package, kind.decode("ascii", "replace"))
    elif "META-INF/container.xml" in package:
        yield from read_epub(package)
    else:
        yield Format("zip")
        check_expanded_size(sum(size for _, size, _ in package.files() if size <= MAX_FILE_BYTES))
        for name, size, read in package.files():
            yield from _member(name, size, read)


def read_tar(file: File) -> Pieces:
    """Each file in a tar archive. Links and devices have no contents, and are skipped."""
    yield Format("tar")
    try:
        with tarfile.open(fileobj=io.BytesIO(file.data), mode="r:") as archive:
            for count, entry in enumerate(archive, start=1):
                check_member_count(count)
                if entry.isfile():
                    yield from _member(entry.name, entry.size, partial(_contents, archive, entry))
            # A header that is damaged ends the listing without an error.
            if file.data[archive.offset :].strip(b"\0"):
                raise tarfile.ReadError
    except tarfile.TarError:
        yield Skipped(_CUT_SHORT, ("the rest of the archive",))


def read_compressed(file: File) -> Pieces:
    """One file in gzip, bzip2 or xz."""
    kind, open_stream = _COMPRESSIONS[file.data[:1]]
    yield Format(kind)
    stream, unpacked = open_stream(io.BytesIO(file.data)), io.BytesIO()
    try:
        while chunk := stream.read1(2**16):
            unpacked.write(chunk)
            check_expanded_size(unpacked.tell())
    except (OSError, EOFError, zlib.error, lzma.LZMAError):
        yield Skipped(_CUT_SHORT, ("the end of the file",))
    if (data := unpacked.getvalue())[257:262] == b"ustar":
        yield from read_tar(File(data))
    else:
        yield Member(data, name=PurePosixPath(file.name).stem)


def _contents(archive: tarfile.TarFile, entry: tarfile.TarInfo) -> bytes:
    with suppress(tarfile.TarError):
        if (contents := archive.extractfile(entry)) is not None:
            return contents.read()
    raise InputError(_CUT_SHORT)


def _member(name: str, size: int, read: Callable[[], bytes]) -> Pieces:
    def pieces() -> Pieces:
        check_size(size, MAX_FILE_BYTES)
        data = read()
        if data.startswith((b"\0\5\x16\7", b"\0\0\0\1Bud1")):
            yield Note("It holds only settings of the macOS Finder, and was left out.")
        else:
            yield Member(data, name=name)

    return within((named("file", name),), pieces())
