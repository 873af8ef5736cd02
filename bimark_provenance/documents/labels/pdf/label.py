"""A PDF's label: XMP, the ``AIGC`` entry of its Info dictionary, and Content Credentials."""

from __future__ import annotations

import hashlib
import io
import re
from contextlib import suppress
from typing import Any

import pypdf
import pypdfium2 as pdfium
from pypdf.generic import ArrayObject, ByteStringObject, StreamObject

from bimark_provenance.base.canonical import utf8
from bimark_provenance.documents.formats.pdf.objects import form_fields, lookup
from bimark_provenance.documents.labels.fields import (
    AIGC,
    OTHER_CREDENTIALS,
    LabelMetadata,
    NewLabel,
    without_signature,
)
from bimark_provenance.documents.labels.pdf import credentials, visible_line, xmp
from bimark_provenance.documents.labels.pdf.update import IncrementalUpdate, copy_entries, stream
from bimark_provenance.errors import InputError

_STORE_IN_STREAM = re.compile(rb"stream\r?\n" + credentials.STORE.pattern, re.S)
_STREAM_END = re.compile(rb"\r?\n?endstream")
_MANIFEST = b"jumdc2ma"
_ENCRYPTED = "It is an encrypted PDF. Save a copy without the password."


def read(data: bytes) -> LabelMetadata:
    """The fields of a label that the PDF has."""
    found, reader = LabelMetadata(), pypdf.PdfReader(io.BytesIO(data))
    if reader.is_encrypted and not reader.decrypt(""):
        raise InputError(_ENCRYPTED)
    with suppress(InputError):  # Its other places may still hold one.
        packet = _packet(reader.root_object)
        found.source_type, found.aigc = packet.get(xmp.SOURCE), packet.get(xmp.TC260)
        found.signature, found.line = packet.get(xmp.SIGNATURE), packet.get(xmp.LINE)
    if isinstance(aigc := lookup(reader.trailer, "/Info", f"/{AIGC}"), str | bytes):
        found.aigc = _text(aigc)
    if _manifest_stores(reader.root_object):
        credentials.check(data, found)
    return found


def content_hash(data: bytes, signature: str) -> str:
    """The SHA-256 of all but the signature and the Content Credentials, which are added later."""
    covered = bytearray(without_signature(data, utf8(signature)))
    for store in _STORE_IN_STREAM.finditer(data):
        end = store.start(1) + int.from_bytes(store[1])
        if end > store.end() and _STREAM_END.match(data, end):
            covered[store.end() : end] = bytes(end - store.end())
    return hashlib.sha256(covered).hexdigest()


def inspect(data: bytes, signer: str) -> dict[str, bool]:
    """Refuse a PDF that a label would spoil, and say what limits the label of any other."""
    reader = pypdf.PdfReader(io.BytesIO(data))
    if reader.is_encrypted:
        raise InputError(_ENCRYPTED)
    root = reader.root_object
    if lookup(root, "/Perms", "/DocMDP"):
        raise InputError(
            "It is certified with a digital signature, which a label would break. "
            "Label it before it is certified."
        )
    for specification in _manifest_stores(root):
        store = lookup(specification, "/EF", "/F").get_data()
        if store.count(_MANIFEST) != 1 or signer.encode() not in store:
            raise InputError(OTHER_CREDENTIALS)
    return {
        "signed": any(lookup(field, "/V", "/ByteRange") for field in form_fields(root)),
        "archival": _packet(root).get(xmp.PDF_A) is not None,
        "attachments": bool(
            _attachments(root) or lookup(root, "/Names", "/EmbeddedFiles", "/Kids")
        ),
    }


def write(data: bytes, fields: NewLabel) -> bytes:
    """Append the label as an update, which leaves every earlier byte and signature as it is."""
    update = IncrementalUpdate(data)
    root, trailer = update.reader.root_object, update.trailer
    packet = _packet(root)
    earlier = packet.get(xmp.LINE)
    metadata = stream(packet.with_label(fields), {"/Type": "/Metadata", "/Subtype": "/XML"})
    catalog = _without_stores(root) | {"/Metadata": update.put(metadata)}
    trailer["/Root"] = update.put(catalog, trailer["/Root"])
    if fields.aigc is not None:
        aigc = {f"/{AIGC}": _Literal(fields.aigc.encode("ascii"))}
        info = copy_entries(lookup(update.reader.trailer, "/Info")) | aigc
        trailer["/Info"] = update.put(info, trailer.get("/Info"))
    if fields.line is not None:
        visible_line.draw(update, fields.line)
    labelled = update.to_bytes()
    if fields.credentials:
        labelled = credentials.add(labelled, fields)
    lines = [line for line in (fields.line, earlier) if line]
    if _contents(labelled, lines) != _contents(data, lines):
        raise InputError("A label would change its pages. Save it again, as a new PDF.")
    return labelled


class _Literal(ByteStringObject):
    """pypdf would write JSON's punctuation in octal, which a checker that scans bytes misses."""

    def write_to_stream(self, stream: Any, encryption_key: Any = None) -> None:
        stream.write(b"(%b)" % re.sub(rb"[()\\]", rb"\\\g<0>", self))


def _contents(data: bytes, lines: list[str]) -> list[object]:
    """Each page's letters and each attachment, as another parser than the writer's sees them."""
    with pdfium.PdfDocument(data) as document:
        found: list[object] = []
        for page in document:
            letters = "".join(page.get_textpage().get_text_range().split())
            for line in sorted(lines, key=len, reverse=True):
                letters = letters.replace("".join(line.split()), "")
            found.append(letters)
            page.close()
        files = (document.get_attachment(at) for at in range(document.count_attachments()))
        attached = (bytes(file.get_data()) for file in files)
        return found + sorted(item for item in attached if not credentials.STORE.match(item))


def _packet(root: Any) -> xmp.Packet:
    found = lookup(root, "/Metadata")
    return xmp.Packet(found.get_data() if isinstance(found, StreamObject) else b"")


def _is_store(specification: Any) -> bool:
    return bool(lookup(specification.get_object(), "/AFRelationship") == "/C2PA_Manifest")


def _associated_files(root: Any) -> list[Any]:
    files = lookup(root, "/AF")
    return files if isinstance(files, ArrayObject) else list(copy_entries(root, ("/AF",)).values())


def _manifest_stores(root: Any) -> list[Any]:
    return [item.get_object() for item in _associated_files(root) if _is_store(item)]


def _attachments(root: Any) -> list[Any]:
    """The names and files of the attachments, in turn, less any Content Credentials."""
    names = lookup(root, "/Names", "/EmbeddedFiles", "/Names") or []
    pairs = zip(names[::2], names[1::2], strict=False)
    return [item for pair in pairs if not _is_store(pair[1]) for item in pair]


def _without_stores(root: Any) -> dict[str, Any]:
    """The catalog without our earlier credentials, which a new label would make invalid."""
    catalog = copy_entries(root)
    if not _manifest_stores(root):
        return catalog
    del catalog["/AF"]
    if associated := [item for item in _associated_files(root) if not _is_store(item)]:
        catalog["/AF"] = associated
    if lookup(root, "/Names", "/EmbeddedFiles", "/Names"):
        files = {"/EmbeddedFiles": {"/Names": _attachments(root)}}
        catalog["/Names"] = copy_entries(lookup(root, "/Names")) | files
    return catalog


def _text(value: Any) -> str:
    """Makers write UTF-8 here, which PDF does not provide for, as well as UTF-16."""
    raw = getattr(value, "original_bytes", b"")
    with suppress(UnicodeError):
        return str(raw.decode("utf-16" if raw.startswith(b"\xfe\xff") else "utf-8-sig"))
    return str(value)
