"""Tell a file's kind from its first bytes. Its name decides only if they do not."""

from __future__ import annotations

import re

from bimark_provenance.documents.decoding import as_utf8
from bimark_provenance.documents.pieces import File
from bimark_provenance.errors import InputError

_HEAD = 65536
_SIGNATURES = {
    "zip": rb"PK\x03\x04|PK\x05\x06",
    "ole": rb"\xd0\xcf\x11\xe0",
    "pdf": rb"%PDF-",
    "image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|RIFF....WEBP|BM....\0\0\0\0"
    rb"|....ftypavi[fs]|\0\0\0\x0cjP  |\0\0\x01\0.\0",
    "compressed": rb"\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ\0",
    "tar": rb".{257}ustar(?:\0|  \0)",
}
_REFUSALS = {
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "It is a 7z, RAR or Zstandard archive. Unpack it, or "
    "save it as zip.",
    rb"!BDN": "It is an Outlook data file. Export its messages as .msg, .eml or mbox.",
    rb"\x78\x9f\x3e\x22": "It is an Outlook winmail.dat. Open it in Outlook, and save it as .msg.",
    rb"\0...ftyp(?:hei|mif)": "It is a HEIC photo. Save it as JPEG or PNG.",
    rb"\0...ftyp|ID3[\2-\4]|OggS\0|fLaC\0|RIFF....(?:WAVE|AVI )|\x1a\x45\xdf\xa3": "It is sound or "
    "video. Audit a transcript of it.",
    rb"\x01\0\0\0.{36} EMF|\xd7\xcd\xc6\x9a|[\1\2]\0\x09\0\0\x03": "It is a Windows metafile "
    "picture. Print the document to PDF, and audit that.",
    rb"SQLite format 3\0": "It is an SQLite database. Export its text as CSV.",
}
_HEADER = rb"[!-9;-~]{1,80}:[^\n]*\n(?:[ \t][^\n]*\n)*+"
_MAIL_ONLY = rb"(?:mime-version|message-id|received|return-path|content-transfer-encoding):"
_MAIL = rb"(?:%b)*?(?:%b|content-type: *multipart/)" % (_HEADER, _MAIL_ONLY)
_TEXT_SIGNATURES = {
    "rtf": rb"\{\\rtf",
    "mbox": rb"From \S[^\n]*\d\d:\d\d[^\n]*\n%b" % _HEADER,
    "emlx": rb"\d{1,10} *\r?\n(?:%b){2}" % _HEADER,
    "email": _MAIL,
    "calendar": rb"BEGIN:V(?:CALENDAR|CARD)",
    "subtitles": rb"WEBVTT|\[Script Info\]|(?:\d+ *\r?\n)?\d+:\d\d:\d\d[,.]\d+ *(?:-->|,\d+:\d\d)",
    "json": rb"""\{\s*"|\[\s*[{"\[]|(?:event:[^\n]*\n)?data: ?\{""",
}
_HTML = re.compile(
    rb"(?:<\?xml[^>]*>\s*)?(?:<!--.{0,2000}?-->\s*){0,5}<(?:!doctype html|html|head|body|meta)\b",
    re.I | re.S,
)
_XML = re.compile(rb"<\?xml|<svg\b")
_BY_SUFFIX = {
    **dict.fromkeys((".eml", ".mht", ".mhtml"), "email"),
    **dict.fromkeys((".html", ".htm", ".xhtml"), "html"),
    **dict.fromkeys((".csv", ".tsv"), "csv"),
    **dict.fromkeys((".json", ".jsonl", ".ndjson", ".js"), "json"),
}
#: One of these is in every saved stream: a field of an event, or a key whose value is a string.
STREAM_SIGNS = (
    r"""^(?:data:|[0g]:")|\{\s*+\\*+"\w++\\*+": ?"""
    r"""|\b(?:content|text|delta|response|completion|token)'?(?:=|: )['"]"""
)
_FIRST_EVENT = re.compile(
    rb'^(?:data|event):|"delta": ?\{|"created_at".*"done": ?false|"messageStart"'
    rb'|"(?:chat\.completion\.chunk|message_start|response\.created|stream-start)"'
)
_ENCODED = re.compile(
    rb"^[> \t]*+[A-Za-z0-9+/_-]{60}(?<!----)|;base64,|^begin [0-7]{3} |^.{60,76}=\r?$"
    rb"|-----BEGIN PGP MESSAGE|\\(?:n|u[0-9a-fA-F]{4})|" + STREAM_SIGNS.encode(),
    re.M,
)


def sniff(file: File) -> str:
    """A key of the readers in ``parsing.py``, or ``text`` if the file needs no parser."""
    head = file.data[:_HEAD]
    if kind := _first_match(_SIGNATURES, head, re.S):
        return kind
    for signature, refusal in _REFUSALS.items():
        if re.match(signature, head, re.S):
            raise InputError(refusal)
    if b"%PDF-1." in head[:1024] and b"%%EOF" in file.data[-1024:] and b"\0" in file.data:
        return "pdf"  # Viewers allow anything before the header.
    head = as_utf8(head).lstrip()
    if kind := _first_match(_TEXT_SIGNATURES, head, re.I):
        return kind
    # A reply can be markup, so a file that is named as text keeps its tags.
    is_text = file.suffix in (".txt", ".md")
    if _HTML.match(head):
        return "html source" if is_text else "html"
    if file.suffix in _BY_SUFFIX:
        return _BY_SUFFIX[file.suffix]
    if _XML.match(head):
        return "xml"
    return "encoded" if _ENCODED.search(as_utf8(file.data)) else "text"


def has_signature(data: bytes) -> bool:
    """Whether bytes start as those of a known binary format do."""
    return any(re.match(start, data, re.S) for start in (*_SIGNATURES.values(), *_REFUSALS))


def starts_a_stream(start: bytes) -> bool:
    """Whether JSON Lines are the events of one reply, which mean nothing one by one."""
    return bool(_FIRST_EVENT.search(as_utf8(start[:512]).lstrip().partition(b"\n")[0]))


def _first_match(patterns: dict[str, bytes], head: bytes, flags: int) -> str | None:
    return next((kind for kind, start in patterns.items() if re.match(start, head, flags)), None)
