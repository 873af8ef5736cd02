"""Microsoft's OLE compound files: Outlook messages, and objects embedded in Office files."""

from __future__ import annotations

import io
import re
from typing import Any

import olefile
from compressed_rtf import decompress

from bimark_provenance.documents.decoding import decode
from bimark_provenance.documents.formats.encoded import read_with_encoded
from bimark_provenance.documents.formats.html import read_html
from bimark_provenance.documents.formats.mail import BODY
from bimark_provenance.documents.formats.prose import is_prose, without_repeats
from bimark_provenance.documents.formats.rtf import read_rtf
from bimark_provenance.documents.limits import MAX_DEPTH, TOO_DEEP
from bimark_provenance.documents.pieces import (
    File,
    Format,
    Member,
    Pieces,
    Skipped,
    Text,
    within,
    without_format,
)
from bimark_provenance.documents.places import named
from bimark_provenance.errors import InputError

_REFUSALS = {
    "EncryptedPackage": "It is an encrypted Office file. Save a copy without the password.",
    "WordDocument": "It is a Word 97-2003 file. Save it as .docx.",
    "Workbook": "It is an Excel 97-2003 file. Save it as .xlsx.",
    "Book": "It is an Excel 95 file. Save it as .xlsx.",
    "PowerPoint Document": "It is a PowerPoint 97-2003 file. Save it as .pptx.",
}
# A message's properties are streams, named by a number and a type, as in [MS-OXMSG].
_PROPERTY, _ATTACHMENT = "__substg1.0_", "__attach_version1.0_"
_SUBJECT, _PLAIN, _RTF, _HTML = "0037", "1000", "1009", "1013"
_DATA, _NAMES = "3701", ("3707", "3704", "3001")
_UNICODE, _BYTES, _STORAGE = "001F", ("0102", "001E"), "000D"
# The name, the path that it came from, eight bytes, a temporary path and the length.
_PACKAGED = re.compile(rb".{6}([^\0]*)\0[^\0]*\0.{8}[^\0]*\0(.{4})", re.S)


def read_ole(file: File) -> Pieces:
    """A message or an embedded object. Older Word, Excel and PowerPoint files are refused."""
    try:
        root = _Storage(olefile.OleFileIO(io.BytesIO(file.data)), ())
    except (OSError, ValueError, IndexError, OverflowError):
        raise InputError("It is a corrupt Outlook message or Office file.") from None
    if any(name.startswith(_PROPERTY) for name in root.names):
        yield Format("msg")
        yield from _message(root, file.encoding)
    else:
        yield from _embedded(root)
    if root.file.parsing_issues:
        yield Skipped("The file is damaged or cut short, so text may be missing.")


class _Storage:
    """A folder in a compound file."""

    def __init__(self, file: Any, path: tuple[str, ...]) -> None:
        self.file, self.path = file, path
        entry = file.root
        for name in path:
            entry = entry.kids_dict[name.lower()]
        self.names = [kid.name for kid in entry.kids]

    def stream(self, name: str) -> bytes:
        return bytes(self.file.openstream([*self.path, name]).read())

    def folder(self, name: str) -> _Storage:
        return _Storage(self.file, (*self.path, name))

    def value(self, number: str) -> bytes | None:
        """A property. Unicode comes with a byte-order mark, so that it decodes as such."""
        for kind in (_UNICODE, *_BYTES):
            if (name := f"{_PROPERTY}{number}{kind}") in self.names:
                return b"\xff\xfe" * (kind == _UNICODE) + self.stream(name)
        return None

    def text(self, number: str, encoding: str | None = None) -> str:
        data = self.value(number) or b""
        if data.startswith(b"\xff\xfe"):
            return decode(data).text.rstrip("\0")
        return decode(data.rstrip(b"\0"), encoding).text


def _message(message: _Storage, encoding: str | None) -> Pieces:
    if len(message.path) > 2 * MAX_DEPTH:
        raise InputError(TOO_DEEP)
    versions = (within(BODY, _body(message, kind, encoding)) for kind in (_PLAIN, _HTML, _RTF))
    yield from without_repeats(versions)
    if is_prose(subject := message.text(_SUBJECT)):
        yield Text(subject, (named("header", "Subject"),))
    folders = sorted(name for name in message.names if name.startswith(_ATTACHMENT))
    for number, attachment in enumerate(map(message.folder, folders), start=1):
        name = next(filter(None, map(attachment.text, _NAMES)), "")
        step = named("attachment", name) if name else f"attachment {number}"
        yield from within((step,), _attachment(attachment, name, encoding))


def _body(message: _Storage, kind: str, encoding: str | None) -> Pieces:
    if not (data := message.value(kind)):
        return
    if kind == _PLAIN:
        yield from read_with_encoded(message.text(kind, encoding))
        return
    pieces = read_html(File(data)) if kind == _HTML else read_rtf(File(decompress(data)))
    yield from without_format(pieces)


def _attachment(attachment: _Storage, name: str, encoding: str | None) -> Pieces:
    if (inner := f"{_PROPERTY}{_DATA}{_STORAGE}") in attachment.names:
        folder = attachment.folder(inner)
        is_message = any(name.startswith(_PROPERTY) for name in folder.names)
        yield from _message(folder, encoding) if is_message else _embedded(folder)
    elif (data := attachment.value(_DATA)) is not None:
        yield Member(data, name=name)
    else:
        yield Skipped("The message only links to it.")


def _embedded(storage: _Storage) -> Pieces:
    for name, refusal in _REFUSALS.items():
        if name in storage.names:
            raise InputError(refusal)
    for name in ("Package", "CONTENTS", "package_stream"):
        if name in storage.names:
            yield Member(storage.stream(name))
            return
    native = storage.stream("\1Ole10Native") if "\1Ole10Native" in storage.names else b""
    if not (header := _PACKAGED.match(native)):
        raise InputError("It is an Office object of a kind that cannot be read. Print it to PDF.")
    size = int.from_bytes(header[2], "little")
    yield Member(native[header.end() :][:size], name=header[1].decode("cp1252", "replace"))
