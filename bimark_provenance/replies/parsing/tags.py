"""Split and match the fixed text that a template puts around the parts of a reply."""

from __future__ import annotations

from functools import lru_cache

import regex

Pattern = regex.Pattern[str]

#: Placeholders for a call's name and id inside fixed text.
NAME, ID = "\ue000", "\ue001"

TAG = regex.compile(rf"<[^<>\n{NAME}{ID}]{{1,48}}>|\[/?[A-Z_]{{3,}}\]")

_TAG_START = regex.compile(r"<[\w:.-]+[ =]")
_PIECE = regex.compile(rf"{TAG.pattern}|\s+|\w+|.", regex.DOTALL)
_PLACEHOLDERS = {NAME: r"""(?P<name>[^\s"'<>()\[\]{},=]+)""", ID: r"[\w.:-]*"}


def pieces(text: str) -> list[str]:
    """Whole tags, runs of white space, words and single characters."""
    return _PIECE.findall(text)


def common_prefix(left: str, right: str) -> str:
    """The whole pieces that both texts start with."""
    return "".join(_common_items(pieces(left), pieces(right)))


def common_suffix(left: str, right: str) -> str:
    """The whole pieces that both texts end with."""
    return "".join(_common_items(pieces(left)[::-1], pieces(right)[::-1])[::-1])


def first_tag(text: str) -> str:
    """The tag that the text starts with, or nothing."""
    found = TAG.match(text.lstrip())
    return found[0] if found else ""


def opening_tag(opening: str) -> str:
    """The tag that opens a call, or the start of one that holds its name, as in ``<function=``."""
    found = _TAG_START.match(opening.lstrip())
    return first_tag(opening) or (found[0] if found else "")


def last_tag(text: str) -> str:
    """The text's last tag, or nothing."""
    return str(["", *TAG.findall(text)][-1])


@lru_cache(maxsize=1024)
def loose_pattern(text: str) -> Pattern:
    """Matches the text with any white space before and between its pieces, and any call number."""
    return regex.compile(
        "".join(
            r"\s*"
            + (r"\d+" if piece.isdigit() else _PLACEHOLDERS.get(piece) or regex.escape(piece))
            for piece in pieces(text)
            if not piece.isspace()
        )
    )


@lru_cache(maxsize=1024)
def exact_pattern(text: str) -> Pattern:
    """Matches the text and nothing else."""
    return regex.compile(regex.escape(text))


def _common_items(left: list[str], right: list[str]) -> list[str]:
    pairs = enumerate(zip(left, right, strict=False))
    return left[: next((at for at, (one, other) in pairs if one != other), len(right))]
