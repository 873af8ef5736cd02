"""Files and text that are encoded inside a text: base64, uuencode, quoted-printable, escapes."""

from __future__ import annotations

import binascii
import re
from contextlib import suppress
from urllib.parse import unquote_to_bytes

from bimark_provenance.documents.decoding import decode
from bimark_provenance.documents.formats.javascript import escaped_strings
from bimark_provenance.documents.formats.prose import is_prose
from bimark_provenance.documents.formats.streams import may_hold_events, read_streams
from bimark_provenance.documents.pieces import (
    File,
    Member,
    Note,
    Piece,
    Pieces,
    Skipped,
    Source,
    Text,
)
from bimark_provenance.documents.places import Place, named
from bimark_provenance.documents.sniffing import has_signature
from bimark_provenance.errors import InputError

_BASE64 = re.compile(
    r"(?:^[> \t]*+|(?<=;base64,))((?:[A-Za-z0-9+/_-]{60,}+[ \t]*+(?:\r?\n[> \t]*+)?)++"
    r"(?:[A-Za-z0-9+/_-]*+={0,2}(?![^\s\"')]))?)",
    re.M,
)
_UUENCODED = re.compile(r"^begin [0-7]{3} ([^\n]+)\n((?:[ -`]{1,62}\r?\n)++)", re.M)
_SOFT_BREAK = re.compile(r"^[^\n]{60,76}=\r?\n(?=[^\n]*?(?: |=[0-9A-F]{2}))", re.M)
_URL_SAFE = str.maketrans("-_", "+/")
_ENCRYPTED = "-----BEGIN PGP MESSAGE-----"


def read_encoded(file: File) -> Pieces:
    """A text file, and then whatever is encoded in it."""
    source = file.decode()
    yield from map(Note, source.notes)
    yield from read_with_encoded(source.text, is_source=True)


def read_with_encoded(text: str, place: Place = (), *, is_source: bool = False) -> Pieces:
    """Some text and what is encoded in it. Unless it ``is_source``, base64 is cut out of it."""
    found: list[Piece] = []

    def block(match: re.Match[str]) -> str:
        if (data := _if_file_or_text(from_base64(match[1]))) is None:
            return match[0]
        found.append(Member(data, (*place, f"base64 {len(found) + 1}")))
        return "\n"

    rest = _BASE64.sub(block, text)
    for name, lines in _UUENCODED.findall(text):
        with suppress(binascii.Error):
            data = b"".join(binascii.a2b_uu(line) for line in lines.splitlines())
            found.append(Member(data, (*place, named("attachment", name.strip())), name))
    if _SOFT_BREAK.search(rest):
        with suppress(InputError):
            plain = decode(binascii.a2b_qp(rest.encode("utf-8", "replace"))).text
            found.append(Text(plain, (*place, "quoted-printable")))
    found += (Text(string, (*place, "decoded")) for string in escaped_strings(rest))
    found += read_streams(rest, place)
    if _ENCRYPTED in text:
        found.append(Skipped("It is encrypted. Decrypt it first.", (*place, "PGP message")))
    # A file that is mostly base64 would pass the limit on characters for no reason.
    yield Source(text) if is_source and len(text) - len(rest) < 100_000 else Text(rest, place)
    yield from found


def from_base64(text: str) -> bytes:
    """Decode as much as is there, in either alphabet."""
    letters = re.sub(r"[^A-Za-z0-9+/]+", "", text.translate(_URL_SAFE))
    return binascii.a2b_base64((letters[:-1] if len(letters) % 4 == 1 else letters) + "==")


def from_data_uri(uri: str) -> bytes:
    """The bytes that a ``data:`` address holds."""
    kind, _, contents = uri.partition(",")
    data = unquote_to_bytes(contents.encode("utf-8", "replace"))
    return from_base64(data.decode("ascii", "ignore")) if kind.endswith(";base64") else data


def _if_file_or_text(data: bytes) -> bytes | None:
    """The data if it is a file or text, and None if it is a signature, a hash or dashes."""
    if has_signature(data):
        return data
    with suppress(InputError):
        start = decode(data[:4096]).text
        return data if is_prose(start) or (may_hold_events(start) and "\n" in start) else None
    return None
