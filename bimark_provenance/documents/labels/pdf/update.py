"""Append an update to a PDF (ISO 32000-1, 7.5.6), which leaves every earlier byte as it is.

pypdf can too, but it leaves an update's table out of that table, and then uses its number again.
"""

from __future__ import annotations

import io
import re
import struct
from typing import Any

import pypdf
from pypdf.generic import (
    ArrayObject,
    DecodedStreamObject,
    DictionaryObject,
    IndirectObject,
    NameObject,
    NumberObject,
    PdfObject,
    TextStringObject,
)

from bimark_provenance.documents.formats.pdf.objects import lookup

_LAST_TABLE = re.compile(rb".*startxref\s+(\d+)", re.S)
_TABLE = re.compile(rb"\s*(?:(xref)|\d+\s+\d+\s+obj)")


class IncrementalUpdate:
    """Change the ``reader``'s objects, and pass each to :meth:`put`."""

    def __init__(self, data: bytes) -> None:
        if _last_table(data) is None:  # Viewers repair such a file, but it cannot be added to.
            pypdf.PdfWriter(clone_from=io.BytesIO(data)).write(repaired := io.BytesIO())
            data = repaired.getvalue()
        self._data = data
        self.reader: Any = pypdf.PdfReader(io.BytesIO(data))
        self.trailer = copy_entries(self.reader.trailer, only=("/Root", "/Info", "/ID"))
        used = (number for table in self.reader.xref.values() for number in table)
        stated = int(lookup(self.reader.trailer, "/Size") or 0)
        self._size: int = max(stated, 1 + max([*used, *self.reader.xref_objStm]))
        self._objects: dict[tuple[int, int], Any] = {}

    def put(self, value: Any, earlier: object = None) -> IndirectObject:
        """Write an object in place of the ``earlier`` one, or as a new one."""
        if not isinstance(earlier, IndirectObject):
            earlier, self._size = IndirectObject(self._size, 0, self.reader), self._size + 1
        self._objects[earlier.idnum, earlier.generation] = value
        return earlier

    def to_bytes(self) -> bytes:
        """The whole file. The new table is of the same kind as the one before it."""
        last = _last_table(self._data)
        assert last
        out, places = io.BytesIO(), []
        out.writelines([self._data, b"\n"])
        for (number, generation), value in sorted(self._objects.items()):
            places.append((number, generation, out.tell()))
            _write_object(out, number, generation, value)
        start, trailer = out.tell(), self.trailer | {"/Prev": last.pos, "/Size": self._size}
        if last[1]:
            out.write(b"xref\n0 1\n0000000000 65535 f \n")
            out.writelines(b"%d 1\n%010d %05d n \n" % (n, at, g) for n, g, at in places)
            out.write(b"trailer\n")
            as_pdf(trailer).write_to_stream(out)
        else:
            places.append((self._size, 0, start))
            index = [value for number, _, _ in places for value in (number, 1)]
            trailer |= {"/Type": "/XRef", "/Size": self._size + 1, "/W": [1, 4, 2], "/Index": index}
            rows = b"".join(struct.pack(">BIH", 1, at, generation) for _, generation, at in places)
            _write_object(out, self._size, 0, stream(rows, trailer))
        out.write(b"\nstartxref\n%d\n%%%%EOF\n" % start)
        return out.getvalue()


def copy_entries(dictionary: Any, only: tuple[str, ...] | None = None) -> dict[str, Any]:
    """A dictionary's entries, with their references unfollowed. Anything else has none."""
    items = dictionary.items() if isinstance(dictionary, DictionaryObject) else ()
    return {key: value for key, value in items if only is None or key in only}


def stream(data: bytes, entries: dict[str, Any]) -> Any:
    """An uncompressed stream."""
    made = DecodedStreamObject()
    made.set_data(data)
    made.update(as_pdf(entries))
    return made


def as_pdf(value: Any) -> Any:
    """Plain values as pypdf's. A string that starts with a slash is a name."""
    if PdfObject in type(value).__mro__:
        return value
    if isinstance(value, dict):
        return DictionaryObject({NameObject(key): as_pdf(item) for key, item in value.items()})
    if isinstance(value, list):
        return ArrayObject(map(as_pdf, value))
    if isinstance(value, str):
        return NameObject(value) if value.startswith("/") else TextStringObject(value)
    return NumberObject(value)


def _last_table(data: bytes) -> re.Match[bytes] | None:
    stated = _LAST_TABLE.match(data[-2048:])
    return _TABLE.match(data, int(stated[1])) if stated and data.startswith(b"%PDF-") else None


def _write_object(out: io.BytesIO, number: int, generation: int, value: Any) -> None:
    out.write(b"%d %d obj\n" % (number, generation))
    as_pdf(value).write_to_stream(out)
    out.write(b"\nendobj\n")
