"""Tell a file's format from its first bytes and its name, and read it."""

from __future__ import annotations

import email
import email.policy
import hashlib
import re
from collections.abc import Iterator
from dataclasses import replace
from email.message import Message
from pathlib import Path

from bimark_provenance.documents.confinement import Confinement
from bimark_provenance.documents.decoding import decode
from bimark_provenance.documents.document import (
    MAX_FILE_BYTES,
    Document,
    check_length,
    check_size,
)
from bimark_provenance.documents.markup import read_html
from bimark_provenance.documents.office import read_docx, read_pdf
from bimark_provenance.errors import InputError

MAX_MAIL_PARTS = 100

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "It is an encrypted or old-style Office file. Save it as .docx or .eml, "
    "without a password.",
    b"{\\rtf": "It is an RTF file. Save it as .docx or text.",
    b"\x89PNG": "It is an image. Run OCR on it first.",
    b"\xff\xd8\xff": "It is an image. Run OCR on it first.",
    b"\x1f\x8b": "It is compressed. Unpack it first.",
}
_TRANSFER = "content-transfer-encoding"
_HTML = re.compile(rb"\s*(<\?xml[^>]*>\s*)?<(!doctype html|html)", re.I)
_MAIL = re.compile(rb"(?:[\w-]+:.*\n(?:[ \t].*\n)*)*?(mime-version|message-id):", re.I)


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
    with Confinement() as confinement:
        return read_within(confinement, data, name, encoding)


def read_within(confinement: Confinement, data: bytes, name: str, encoding: str | None) -> Document:
    """As :func:`read_document`, for a caller who reads many files with one child process."""
    check_size(len(data), MAX_FILE_BYTES)
    kind = format_of(data, name)
    if kind == "text":  # Nothing is parsed, so the file's size bounds the cost.
        document = decode(data, encoding)
        check_length(len(document.text))
    else:
        [(text, notes)] = confinement.run(_parse, data, kind, encoding)
        document = Document(text, kind, tuple(notes))
    if not document.text.strip():
        raise InputError(" ".join(["It holds no text.", *document.notes]))
    return replace(document, sha256=hashlib.sha256(data).hexdigest())


def format_of(data: bytes, name: str) -> str:
    """The format that a file will be read as. All but ``text`` take a child process."""
    suffix = Path(name).suffix.lower()
    is_mail = suffix in (".eml", ".mht", ".mhtml") or _MAIL.match(data[:8192])
    return "email" if is_mail else _part_format(data, suffix)


def _part_format(data: bytes, suffix: str) -> str:
    for start, refusal in _REFUSED.items():
        if data.startswith(start):
            raise InputError(refusal)
    if data.startswith(b"%PDF-") or suffix == ".pdf":
        return "pdf"
    if data.startswith(b"PK\x03\x04") or suffix == ".docx":
        return "docx"
    # A reply can be HTML source, so a file that is named as text stays text.
    sniffed = suffix not in (".txt", ".md") and _HTML.match(data.removeprefix(b"\xef\xbb\xbf"))
    return "html" if suffix in (".html", ".htm", ".xhtml") or sniffed else "text"


def _parse(data: bytes, kind: str, encoding: str | None) -> Iterator[tuple[str, tuple[str, ...]]]:
    """This runs in the child."""
    document = _read_mail(data, encoding) if kind == "email" else _read_part(data, kind, encoding)
    check_length(len(document.text))
    yield document.text, document.notes


def _read_part(
    data: bytes, kind: str, encoding: str | None, declared: str | None = None
) -> Document:
    if kind == "pdf":
        return read_pdf(data)
    if kind == "docx":
        return read_docx(data)
    if kind == "html":
        return read_html(data, encoding, declared)
    return decode(data, encoding, declared)


def _read_mail(data: bytes, encoding: str | None) -> Document:
    """The body and every attachment that can be read."""
    if data.startswith((b"\xff\xfe", b"\xfe\xff", b"\xef\xbb\xbf")) or b"\0" in data[:4]:
        data = decode(data).text.encode()  # An editor has saved it again.
    texts, notes = [], []
    try:
        parts = _mail_parts(email.message_from_bytes(data.lstrip(), policy=email.policy.compat32))
    except RecursionError:
        raise InputError("It is a mail whose parts are nested too deeply.") from None
    if len(parts) > MAX_MAIL_PARTS:
        raise InputError(f"It has {len(parts)} parts; the limit is {MAX_MAIL_PARTS}.")
    for part in parts:
        kind, name = part.get_content_type(), part.get_filename() or ""
        suffix = Path(name).suffix.lower() or {"text/html": ".html", "text/plain": ".txt"}.get(kind)
        if transfer := str(part.get(_TRANSFER, "")).strip().lower():
            part.replace_header(_TRANSFER, transfer)  # Python does not decode if it is padded.
        if "quoted-printable" in transfer:
            # Python's decoder misses a soft line break that ends in padding or in a lone CR.
            part.set_payload(re.sub(r"=[ \t]*\r\n?|=[ \t]+\n", "=\n", vars(part)["_payload"]))
        payload = part.get_payload(decode=True)
        try:
            if "pkcs7-mime" in kind or "pgp-encrypted" in kind:
                raise InputError("It is encrypted. Save the decrypted message.")
            assert isinstance(payload, bytes)
            declared = part.get_content_charset()
            found = _read_part(payload, _part_format(payload, suffix or ""), encoding, declared)
        except InputError as error:
            notes.append(f"The part {(name or kind)[:80]!r} was not audited. {error}")
        else:
            texts.append(found.text)
            notes += found.notes
            check_length(sum(map(len, texts)))
    return Document("\n\n".join(texts), "email", tuple(notes))


def _mail_parts(message: Message) -> list[Message]:
    if not message.is_multipart():
        return [message]
    choices = [_mail_parts(part) for part in message.get_payload() if isinstance(part, Message)]
    if message.get_content_subtype() != "alternative":
        return [part for choice in choices for part in choice]
    # Alternatives say the same thing, unless the plain one is a "view this in HTML" stub.
    sizes = [sum(len(str(part.get_payload())) for part in choice) for choice in choices]
    return next(
        (c for c, size in zip(choices, sizes, strict=True) if size >= min(200, max(sizes))), []
    )
