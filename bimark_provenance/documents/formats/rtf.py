"""Rich Text Format. striprtf reads the text, once the groups that it skips have been cut out."""

from __future__ import annotations

import codecs
import re
import secrets
from dataclasses import dataclass, field

from striprtf.striprtf import rtf_to_text

from bimark_provenance.documents.decoding import as_utf8, join_surrogates
from bimark_provenance.documents.pieces import File, Format, Member, Pieces, Skipped, Text
from bimark_provenance.text.ruby import FIELD_CODE

_TOKEN = re.compile(
    r"\{\s*+(?:\\\*\s*+)?\\(?!bin\d)([a-z]+)(?:-?\d+)? ?|[{}]"
    r"|\\bin(\d{1,9}) ?|\\((?:nest)?cell)\b ?|\\.",
    re.S,
)
_SIDE_TEXTS = {
    **{f"{edge}{page}": edge for edge in ("header", "footer") for page in ("", "l", "r", "f")},
    "footnote": "footnote",
    "annotation": "comment",
    "result": "object",
    "shptxt": "text box",
    "dptxbxtext": "text box",
    "ud": "",
}
_FILES = {"pict": "image", "objdata": "object"}
# The first two hold copies for older readers. Field codes would cost striprtf quadratic time.
_DROPPED = {"nonshppict", "shprslt", "fldinst"}
_CONTROL = re.compile(r"\\[a-z]+(?:-?\d+)? ?")
# striprtf would lose the whole file to one of these.
_OUT_OF_RANGE = re.compile(
    r"(\\\\)|\\(?:u-(?:6[6-9]|[7-9]\d|\d{3,})\d{3}|u\d{7,}|[a-z]++-?\d{11,}|bin[a-z]*)"
)
_CODE_PAGE = re.compile(r"\\ansicpg(-?\d*)")
_SECOND_BYTE = re.compile(r"(\\'[89a-fA-F][0-9a-fA-F])[\r\n]*+(\\[\\{}]|[@-\[\]-z|~])?")
_FONT = re.compile(r"(\\f|\\uc)(\d+)")
_BRACE = re.compile(r"(\\.)|[{}]")
_COMPOUND = b"\xd0\xcf\x11\xe0"


@dataclass
class _Group:
    word: str
    depth: int
    parts: list[str] = field(default_factory=list)


def read_rtf(file: File) -> Pieces:
    """The body, then headers, notes and text boxes, then pictures and objects."""
    source = as_utf8(file.data).lstrip().decode("latin-1")
    (body, *others), is_complete = _split_groups(source)
    aside = [group for group in others if _SIDE_TEXTS.get(group.word)]
    # One pass reads them all, since the fonts that say how to decode them are in the body.
    mark = secrets.token_hex(16)
    joined = f" {mark}".join("".join(group.parts) for group in (body, *aside))
    texts = _plain_text(f"{joined}}}").split(mark)
    yield Format("rtf")
    places = [(), *((_SIDE_TEXTS[group.word],) for group in aside)]
    yield from (Text(text.strip(), place) for text, place in zip(texts, places, strict=False))
    if not is_complete or len(texts) != len(places):
        yield Skipped("The file is damaged or cut short, so text may be missing.")
    for number, group in enumerate((g for g in others if g.word in _FILES), start=1):
        yield _file(group, (f"{_FILES[group.word]} {number}",))


def _split_groups(source: str) -> tuple[list[_Group], bool]:
    """The body, less its last brace, and the groups cut from it. Then whether braces matched."""
    groups = [_Group("", 0)]
    open_groups, depth, at, is_complete = groups[:], 0, 0, False
    while token := _TOKEN.search(source, at):
        current = open_groups[-1]
        between, at = source[at : token.start()], token.end()
        # A picture's own settings are in groups inside it, and its bytes lie between them.
        if current.word not in _FILES or depth == current.depth:
            current.parts.append(between)
        kept = token[0]
        if token[2]:
            data, at = source[at : at + int(token[2])], at + int(token[2])
            kept = f" {data.encode('latin-1').hex()}" if current.word in _FILES else ""
        elif token[3]:
            kept = "\\par "
        elif kept[0] == "{":
            depth += 1
            if token[1] in _SIDE_TEXTS or token[1] in _FILES or token[1] in _DROPPED:
                open_groups.append(current := _Group(token[1], depth))
                copy = len(open_groups) > 1 and open_groups[-2].word in _DROPPED
                current.word = "nonshppict" if copy else current.word
                groups.append(current)
                kept = "{"
        elif kept == "}":
            is_complete = depth <= 1
            if depth == current.depth and len(open_groups) > 1:
                open_groups.pop()
                if current.word == "fldinst":
                    open_groups[-1].parts.append(_ruby_base_text("".join(current.parts)))
            # A brace too many must not end the text, and the last one is added again.
            depth, kept = (1, "") if is_complete else (depth - 1, kept)
        if current.word not in _FILES or token[2] or (kept[:1] == "\\" and depth == current.depth):
            current.parts.append(kept)
    open_groups[-1].parts.append(source[at:].rstrip("\0"))
    return groups, is_complete and len(open_groups) == 1


def _ruby_base_text(code: str) -> str:
    """Ruby is a field, whose code holds the text under it and the font that this is in."""
    if not (ruby := FIELD_CODE.search(code)):
        return ""
    settings = "".join(map("".join, dict(_FONT.findall(code[: ruby.start(1)])).items()))
    # It starts and ends inside other groups, so its own braces do not match.
    return f"{{{settings}{{}}{_BRACE.sub(lambda it: it[1] or '{}', ruby[1])}}}"


def _plain_text(source: str) -> str:
    if not source.isascii():  # Some writers put in UTF-8 or their code page with no escapes.
        try:
            source = source.encode("latin-1").decode()
        except UnicodeError:
            source = re.sub(r"[\x80-\xff]", lambda byte: f"\\'{ord(byte[0]):02x}", source)
    source = _SECOND_BYTE.sub(_escape_second_byte, source)
    source = _CODE_PAGE.sub(_known_code_page, _OUT_OF_RANGE.sub(lambda f: f[1] or "", source))
    return join_surrogates(rtf_to_text(source, errors="replace"))  # type: ignore[no-untyped-call]


def _escape_second_byte(pair: re.Match[str]) -> str:
    """Striprtf decodes only an unbroken run of escapes, and a second byte is often a letter."""
    return pair[1] + (f"\\'{ord(pair[2][-1]):02x}" if pair[2] else "")


def _known_code_page(word: re.Match[str]) -> str:
    try:
        codecs.lookup(f"cp{word[1]}")
    except LookupError:
        return "\\ansicpg1252"
    return word[0]


def _file(group: _Group, place: tuple[str]) -> Member | Skipped:
    digits = re.sub(r"[^0-9a-fA-F]", "", _CONTROL.sub("", "".join(group.parts)))
    data = bytes.fromhex(digits[: len(digits) // 2 * 2])
    if group.word == "pict":
        return Member(data, place)
    if _COMPOUND in data:
        return Member(data[data.index(_COMPOUND) :], place)
    return Skipped("It is an embedded object. Open it, and save it as a file of its own.", place)
