"""Read a server's logprobs, and find the tokens among them that spell a reply."""

from __future__ import annotations

import re
from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate
from operator import itemgetter
from typing import Any, NamedTuple

from bimark_provenance.passages.odds import REPLACEMENT_CHAR

#: A logprob at or below this stands for "not known" or "impossible".
MIN_LOGPROB = -100.0

_ESCAPED_BYTES = re.compile(r"^bytes:|(?:\\x[89a-f][0-9a-f])+")
_TEXT, _LOGPROB = itemgetter("token"), itemgetter("logprob")


class ListedToken(NamedTuple):
    """A token that was drawn, with the candidates that the server listed, in its order."""

    text: str
    logprob: float
    texts: list[str]
    logprobs: list[float]

    def __repr__(self) -> str:
        return "ListedToken(<hidden>)"

    @classmethod
    def of(cls, entry: Any) -> ListedToken:
        """Read one entry. One of another shape raises what reading it raises."""
        listed = entry.get("top_logprobs") or ()
        texts = [entry["token"], *map(_TEXT, listed)]
        if "\\x" in "".join(texts):
            texts = [
                _ESCAPED_BYTES.sub(REPLACEMENT_CHAR, text) if "\\x" in text else text
                for text in texts
            ]
        logprobs = [entry["logprob"], *map(_LOGPROB, listed)]
        if None in logprobs:  # JSON has no minus infinity.
            logprobs = [MIN_LOGPROB if value is None else value for value in logprobs]
        return cls(texts[0], float(logprobs[0]), texts[1:], list(map(float, logprobs[1:])))


def is_control(text: str) -> bool:
    """Whether a token may end a reply, or be left out of what the server lists."""
    return not text or (text[0] == "<" and text[-1] == ">") or REPLACEMENT_CHAR in text


def tokens_spelling(
    tokens: Sequence[ListedToken], text: str, *, after_reasoning: bool, may_go_on: bool
) -> range | None:
    """Which tokens spell a text, apart from its white space, or None if none do.

    Args:
        tokens: All that the server listed.
        text: The answer.
        after_reasoning: Whether tokens that are no part of the answer may come before it.
        may_go_on: Whether they may come after it. A control token always may.
    """
    pieces = ["".join(token.text.split()) for token in tokens]
    spelled, wanted = "".join(pieces), "".join(text.split())
    if REPLACEMENT_CHAR in spelled:  # A character that lies across tokens is in none of them.
        pieces = [piece.replace(REPLACEMENT_CHAR, "") for piece in pieces]
        spelled = "".join(pieces)
        known = set(spelled)
        wanted = "".join(sign for sign in wanted if sign.isascii() or sign in known)
    offset = spelled.rfind(wanted) if after_reasoning else spelled.find(wanted)
    if not wanted or offset < 0:
        return None
    if offset and not after_reasoning and spelled[offset - 1] != ">":
        return None
    starts = list(accumulate(map(len, pieces), initial=0))
    first, last = bisect_left(starts, offset), bisect_left(starts, offset + len(wanted))
    if not may_go_on and (
        starts[last] != offset + len(wanted) or not all(map(is_control, pieces[last:]))
    ):
        return None
    return range(first, last)
