"""Invitations and contacts: iCalendar and vCard, which fold their lines in mid-word."""

from __future__ import annotations

import re

from bimark_provenance.documents.decoding import as_utf8, decode
from bimark_provenance.documents.formats import html
from bimark_provenance.documents.formats.encoded import from_base64
from bimark_provenance.documents.pieces import File, Format, Member, Note, Pieces, Text
from bimark_provenance.documents.places import named

_FOLD = re.compile(rb"\r?\n[ \t]")
# A name, its parameters, and the value after the first colon that is not in quotation marks.
_FIELD = re.compile(r'([\w.-]++)((?:;(?:[^":]++|"[^"]*+")*+)?):(.*)', re.S)
_ESCAPE = re.compile(r"\\([nN,;\\])")
_IS_FILE = re.compile(r";(?:ENCODING=B(?:ASE64)?|BASE64)\b", re.I)


def read_calendar(file: File) -> Pieces:
    """Each field with words in it, and each attached file."""
    # A fold may lie inside a character, so folds are undone first.
    data = file.data if file.encoding else as_utf8(file.data)
    source = decode(_FOLD.sub(b"", data), file.encoding, file.charset)
    yield Format("calendar")
    yield from map(Note, source.notes)
    for line in re.findall(r"[^\r\n]+", source.text):
        if not (field := _FIELD.match(line)):
            yield Text(line, gap="\n")
            continue
        place = (named("field", field[1]),)
        if _IS_FILE.search(field[2]):
            yield Member(from_base64(field[3]), place)
        elif " " in field[3] or not field[3].isascii():
            text = _ESCAPE.sub(lambda sign: "\n" if sign[1] in "nN" else sign[1], field[3])
            yield from html.read_string(text, place)
