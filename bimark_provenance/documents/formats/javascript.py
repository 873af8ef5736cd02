"""The text in the strings of JavaScript, or of JSON that is too broken to parse."""

from __future__ import annotations

import binascii
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby
from urllib.parse import unquote

from bimark_provenance.documents.decoding import join_surrogates
from bimark_provenance.documents.formats.prose import MIN_WORDS, is_prose

# Nothing tracks which side of a quotation mark is the string, since one apostrophe in a comment
# would swap the sides for the rest of a minified file.
_BETWEEN_QUOTES = re.compile(r'(?:[^"`\\]++|\\.)++', re.S)
_JSON_STRING = re.compile(r'(?:[^"\\]++|\\.)++', re.S)
_ESCAPE = re.compile(
    r"\\(?:u\{([0-9a-fA-F]{1,5})\}|u([0-9a-fA-F]{4})|x([0-9a-fA-F]{2})|U000([0-9a-fA-F]{5})"
    r"|(\r\n|.))",
    re.S,
)
_CHARACTERS = {"n": "\n", "r": "\r", "t": "\t", "f": "\f", "\n": "", "\r\n": ""}
_CODE = re.compile(r"[{}();=\[\]<>|&]")
_ENCODED_FILE = re.compile(r"data:[\w/+.-]+;base64,")
_TYPICAL_ESCAPE = re.compile(r"\\(?:n|u[0-9a-fA-F]{4})")
_UNBROKEN = re.compile(r'[^\s"`]{60,}+')
_BASE64 = re.compile(r"(?<![A-Za-z0-9+/])(?<!;base64,)[A-Za-z0-9+/]{60,}+")
_MAX_LAYERS = 3


def string_literals(script: str, layers: int = _MAX_LAYERS) -> Iterator[str]:
    """Each string that reads as a reply could, or is a file, with its escapes undone."""
    for is_string, run in groupby(_segments(script), key=_looks_like_string):
        if not is_string:
            continue
        text = unescape('"'.join(run))
        if layers > 1 and '":' in text and re.search(r'\\[nu"]', text):  # JSON in a string.
            yield from string_literals(text, layers - 1)
        elif is_prose(text) or _ENCODED_FILE.search(text):
            yield text


def encoded_prose(script: str) -> Iterator[str]:
    """The prose that a script or an attribute keeps in base64, or encoded as in an address."""
    found = [unquote(run) for run in _UNBROKEN.findall(script) if run.count("%20") >= MIN_WORDS]
    for letters in _BASE64.findall(script):
        with suppress(ValueError):
            found.append(unquote(binascii.a2b_base64(f"{letters}==").decode()))
    for text in filter(is_prose, found):
        yield from string_literals(text) if text.startswith(("{", "[")) else [text]


def escaped_strings(text: str) -> Iterator[str]:
    """The strings that a log or a cell quotes with escapes, such as those of some JSON."""
    for line in text.split("\n") if _TYPICAL_ESCAPE.search(text) else ():
        if _TYPICAL_ESCAPE.search(line):
            # On a line that is very long, a repeat costs less than the search for it.
            yield from (found for found in string_literals(line) if found not in line[:10_000])


def unescape(text: str) -> str:
    """Undo a string's backslashes."""

    def character(escape: re.Match[str]) -> str:
        digits = escape[1] or escape[2] or escape[3] or escape[4]
        return chr(int(digits, 16)) if digits else _CHARACTERS.get(escape[5], escape[5])

    return join_surrogates(_ESCAPE.sub(character, text))


def _segments(script: str) -> Iterator[str]:
    for segment in _JSON_STRING.findall(script):
        # A backtick opens a template in code, but is only Markdown in a string.
        if _looks_like_string(segment):
            yield segment
        else:
            yield from _BETWEEN_QUOTES.findall(segment)


def _looks_like_string(segment: str) -> bool:
    """Escaped line breaks with no real ones mean a string. Otherwise few signs of code do."""
    if "\\n" in segment and "\n" not in segment:
        return True
    has_letters = any(character.isalpha() for character in segment[:200])
    signs = len(_CODE.findall(re.sub(r"</?\w{1,10}>", "", segment)))
    return has_letters and signs * 25 <= len(segment)
