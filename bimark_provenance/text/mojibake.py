"""Undo mojibake: text that a program read in the wrong encoding, and saved as it saw it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress

from bimark_provenance.text.alphabets import (
    GOOD_FIT,
    better_code_page,
    decoded_cleanly,
    fit,
    non_ascii_letters,
)

_UTF8_READ_AS = (
    *("cp1252", "cp1251", "cp1256", "cp1255", "cp874", "cp850", "cp866", "koi8_r"),
    *("cp1250", "mac_roman", "cp437", "gb18030", "cp932", "cp950", "cp949"),
)
_CODE_PAGE_READ_AS = ("cp1252", "cp1251", "cp1250", "koi8_r", "mac_roman")
_WIDE_CODE_PAGES = ("gb18030", "cp932")
# What the bytes of one character in UTF-8 become in those code pages that ftfy knows.
_FOR_FTFY = re.compile(
    r"[\x80-\u04ff\u2010-\u25ff][\x80-\u04ff\u2010-\u25ff\ufb01\ufb02\ufffd]|[ÃÂ] "
)
_CONTROLS = re.compile(r"([\x80-\x9f]+)")
_CUT_BY_SPACE = re.compile(rb"[\xc2-\xdf] |[\xe0-\xef](?: [\x80-\xbf]|[\x80-\xbf] )")
_ASCII = bytes(range(128))
_LINE = re.compile(r"[^\n]{0,4000}+[^\s]{0,4000}+\n?")
_BLOCK_LETTERS, _BLOCK_LENGTH, _MIN_BYTES = 60, 4000, 24
# A search of all pairs of code pages takes milliseconds, so a long text gets only so many.
_MAX_SEARCHES = 300
_MAX_LAYERS = 3

_QUESTION_MARKS = re.compile(r"(?<!\?)(?:\?{2,}+[ ,.\r\n]{1,3}+){8}|\?{30}")
_LOST_ACCENT = re.compile(r"(?<!\S)[^\W\d]{1,8}\?{1,2}[^\W\d]{1,8}(?=[ ,.])")
_WESTERN = re.compile(r"[\x80-\xff]")


def blocks(text: str) -> Iterator[str]:
    """The text in runs of lines that are long enough to judge, since only some may be garbled."""
    start = letters = 0
    for line in _LINE.finditer(text):
        letters += len(line[0]) - len(line[0].encode("ascii", "ignore"))
        if letters >= _BLOCK_LETTERS or line.end() - start >= _BLOCK_LENGTH:
            yield text[start : line.end()]
            start, letters = line.end(), 0
    if start < len(text):
        yield text[start:]


def is_lost(block: str) -> bool:
    """Whether so many letters are gone, or garbled past repair, that a reply could be missed."""
    lost = block.count("\ufffd")
    if block.count("?") >= 8:
        if _QUESTION_MARKS.search(block):
            return True
        lost += len(_LOST_ACCENT.findall(block))
    if lost >= 6 and lost * 100 >= len(block):
        return True
    western = [] if block.isascii() else _WESTERN.findall(block)
    return len(western) > max(40, len(block) * 0.4) and len(set(western)) >= 12


def repaired(text: str) -> str:
    """The text with its mojibake undone."""
    return text if text.isascii() else "".join(map(Repairer().repair, blocks(text)))


class Repairer:
    """Repairs the blocks of one document. What worked for one is tried first on the next."""

    def __init__(self) -> None:
        self._searches_left = _MAX_SEARCHES
        self._has_utf8 = False
        self._last_pair: tuple[str, str] | None = None

    def repair(self, block: str) -> str:
        """The block as it was written, or as it is if it shows no sign of mojibake."""
        if block.isascii():
            return block
        if fit(block) >= GOOD_FIT and not self._has_utf8:
            return _by_ftfy(block)
        text = block
        for _ in range(_MAX_LAYERS):
            if (earlier := _from_utf8(text)) is None:
                break
            text = earlier
        if text == block and (earlier := self._from_code_page(block)):
            return earlier
        if (text := _by_ftfy(text)) != block:
            self._has_utf8 = True
        elif self._has_utf8:  # A short line has too few signs by itself.
            with suppress(UnicodeError):
                return block.encode("cp1252").decode()
        return (text != block and self._from_code_page(text)) or text

    def _from_code_page(self, block: str) -> str | None:
        if (count := len(non_ascii_letters(block))) < (3 if self._last_pair else 12):
            return None
        if (present := fit(block)) >= GOOD_FIT:
            return None
        if self._last_pair and (data := _bytes_of(block, self._last_pair[0], 0)):
            again = data.decode(self._last_pair[1], "replace")
            if decoded_cleanly(again) and fit(again) >= min(max(present + 0.3, 0.7), 1.0):
                return again
        if count < 12 or self._searches_left <= 0:
            return None
        self._searches_left -= 1
        found = {
            (wrong, right): data.decode(right, "replace")
            for wrong in _CODE_PAGE_READ_AS + _WIDE_CODE_PAGES * (max(block) >= "\u3040")
            if (data := _bytes_of(block, wrong, 0)) and (right := better_code_page(data, block))
        }
        if not found:
            return None
        self._last_pair = max(found, key=lambda pair: fit(found[pair]))
        return found[self._last_pair]


def _by_ftfy(block: str) -> str:
    """It finds the odd garbled word or sign, but knows only European code pages."""
    if not _FOR_FTFY.search(block):
        return block
    from ftfy import fix_encoding

    return "\n".join(map(fix_encoding, block.split("\n")))


def _from_utf8(block: str) -> str | None:
    """The reading in which most of the bytes are valid UTF-8, which is not so by chance."""
    best, found = 0.0, ""
    for wrong in _UTF8_READ_AS:
        data = _bytes_of(block, wrong, len(block) // 20) or b""
        if (beyond := len(data.translate(None, _ASCII))) < _MIN_BYTES:
            continue
        valid = len(data.decode("utf-8", "ignore").encode().translate(None, _ASCII)) / beyond
        if valid >= max(best, 0.45):
            # A no-break space is a byte of many letters, and is often made a plain one.
            data = _CUT_BY_SPACE.sub(lambda cut: cut[0].replace(b" ", b"\xa0"), data)
            text = data.decode("utf-8", "replace")
            if valid > best or fit(text) > fit(found):
                best, found = valid, text
    is_likely = best >= 0.9 or (best and fit(found.replace("\ufffd", "")) >= 0.7 > fit(block))
    return found if is_likely else None


def _bytes_of(block: str, code_page: str, may_lack: int) -> bytes | None:
    """The bytes that were read as this block, unless the code page lacks too many letters."""
    # Windows reads a byte that its code page leaves out as the character of the same number.
    parts = _CONTROLS.split(block.replace("\ufffd", "?"))
    data = b"".join(
        part.encode("latin-1" if at % 2 else code_page, "replace") for at, part in enumerate(parts)
    )
    lacking = data.count(b"?") - block.count("?") - block.count("\ufffd")
    return data if lacking <= may_lack else None
