"""Mail, with every version of its body and its attachments, and the mbox and emlx stores."""

from __future__ import annotations

import email
import email.errors
import email.policy
import re
from collections.abc import Iterator
from dataclasses import replace
from email.header import Header, decode_header
from email.message import Message
from itertools import count

from bimark_provenance.documents.decoding import as_utf8, decode
from bimark_provenance.documents.formats.encoded import read_with_encoded
from bimark_provenance.documents.formats.html import read_html
from bimark_provenance.documents.formats.prose import is_prose, without_repeats
from bimark_provenance.documents.limits import MAX_MEMBERS, check_member_count
from bimark_provenance.documents.pieces import (
    File,
    Format,
    Member,
    Note,
    Pieces,
    Skipped,
    Text,
    within,
    without_format,
)
from bimark_provenance.documents.places import named
from bimark_provenance.documents.sniffing import has_signature
from bimark_provenance.errors import InputError

_TRANSFER = "content-transfer-encoding"
_ATTACHED_MAIL = "application/x-attached-mail"
_HOLDS_NO_TEXT = re.compile(r"-signature$|^text/css$|^font/|font-woff|pgp-keys$")
BODY = ("body",)
# The standard library's mailbox needs a file on disk, and splits at any line that starts "From ".
_SEPARATOR = re.compile(rb"^From \S[^\n]{0,200}?\d\d:\d\d[^\n]{0,80}\n(?=[!-9;-~]{1,80}:)", re.M)
_QUOTED_FROM = re.compile(rb"^>(>*From )", re.M)


class _Part(Message):
    def get_content_type(self) -> str:
        # The parser would go into an attached mail without undoing its base64.
        kind = super().get_content_type()
        return _ATTACHED_MAIL if kind.startswith("message/") else kind


def read_mail(file: File) -> Pieces:
    """One mail, or a web page that was saved as one MHTML file."""
    data = as_utf8(file.data).lstrip()
    check_member_count(len(re.findall(rb"(?im)^content-type:", data)))
    try:
        message = email.message_from_bytes(data, _Part, policy=email.policy.compat32)
        yield Format("email")
        yield from _read_part(message, file.encoding, count(1))
    except RecursionError:
        raise InputError("It is a mail whose parts are nested too deeply.") from None
    for name, value in message.items():
        # A file that is only named as mail can start with a sentence that has a colon in it.
        is_routing = name.lower() in ("received", "to", "cc", "bcc", "from", "references")
        if name.isalpha() and not is_routing and is_prose(text := _header(value)):
            yield Text(text, (named("header", name),))


def _read_part(part: Message, encoding: str | None, numbers: Iterator[int]) -> Pieces:
    """``numbers`` are for the attachments that have no name."""
    if not part.is_multipart():
        yield from _read_leaf(part, encoding, numbers)
        return
    children = (each for each in part.get_payload() if isinstance(each, Message))
    inner = (_read_part(child, encoding, numbers) for child in children)
    if part.get_content_subtype() == "alternative":
        yield from without_repeats(inner)
    else:
        yield from (piece for pieces in inner for piece in pieces)
    if any(isinstance(d, email.errors.CloseBoundaryNotFoundDefect) for d in part.defects):
        yield Skipped("The mail is cut short, so text may be missing.", ("the end of the mail",))
    for margin in (part.preamble, part.epilogue):
        # Mailers put a line or two here for readers that do not know MIME.
        if margin and len(margin) > 200:
            yield Member(margin.encode("utf-8", "surrogateescape"), ("outside its parts",))


def _read_leaf(part: Message, encoding: str | None, numbers: Iterator[int]) -> Pieces:
    kind, name = part.get_content_type(), _header(part.get_filename() or "")
    if _HOLDS_NO_TEXT.search(kind):
        return
    data, charset = _payload(part), part.get_content_charset()
    is_text = kind in ("text/plain", "text/html") or kind.startswith("multipart/")
    if is_text and not name and not has_signature(data):
        yield from within(BODY, _read_body(part, File(data, "", encoding, charset)))
        return
    place = (named("attachment", name) if name else f"attachment {next(numbers)}",)
    if "pkcs7-mime" in kind or "pgp-encrypted" in kind:
        reason = "It is encrypted, or wrapped in its signature. Save the opened message."
        yield Skipped(reason, place)
    else:
        suffix = {_ATTACHED_MAIL: ".eml", "text/html": ".html"}.get(kind, "")
        yield Member(data, place, name + suffix, charset)


def _read_body(part: Message, file: File) -> Pieces:
    if part.get_content_type() == "text/html":
        yield from without_format(read_html(file))
        return
    source = file.decode()
    text = source.text
    if str(part.get_param("delsp")).lower() == "yes":  # The space before a break was added.
        text = re.sub(r" \r?\n(?:>+ ?)?", "", text)
    yield from map(Note, source.notes)
    yield from read_with_encoded(text)


def _payload(part: Message) -> bytes:
    if transfer := str(part.get(_TRANSFER, "")).strip().lower():
        part.replace_header(_TRANSFER, transfer)  # Python does not decode if it is padded.
    if "quoted-printable" in transfer:
        # Python's decoder misses a soft line break that ends in padding or in a lone CR.
        part.set_payload(re.sub(r"=[ \t]*\r\n?|=[ \t]+\n", "=\n", vars(part)["_payload"]))
    payload = part.get_payload(decode=True)
    return payload if isinstance(payload, bytes) else b""


def _header(value: object) -> str:
    text = " ".join(str(value).split())
    try:
        # A header with raw bytes in it comes as an object, which still has them.
        parts = decode_header(value if isinstance(value, Header) else text[:20_000])
        words = (
            decode(part, None, charset).text if isinstance(part, bytes) else part
            for part, charset in parts
        )
        return " ".join("".join(words).split()) + text[20_000:]
    except (ValueError, InputError, email.errors.HeaderParseError):
        return text


def read_mbox(file: File) -> Pieces:
    """Each message, as a nested file."""
    messages = _SEPARATOR.split(as_utf8(file.data).lstrip(), MAX_MEMBERS + 1)
    messages = [message for message in messages if message.strip()]
    check_member_count(len(messages))
    yield Format("mbox")
    for number, message in enumerate(messages, start=1):
        yield Member(_QUOTED_FROM.sub(rb"\1", message), (f"message {number}",), "message.eml")


def read_emlx(file: File) -> Pieces:
    """A length, a mail, and a list of Apple Mail's flags."""
    mail = as_utf8(file.data).lstrip().partition(b"\n")[2]
    # The length is wrong once line ends have been changed, so the list is found by its start.
    flags = mail.rfind(b"<?xml")
    if flags > 0 and b"<plist" in mail[flags : flags + 300]:
        mail = mail[:flags]
    yield from read_mail(replace(file, data=mail))
    if re.search(rb"(?im)^x-apple-content-length:", mail):
        reason = "Apple Mail keeps them in a folder named Attachments. Audit that too."
        yield Skipped(reason, ("its attachments",))
