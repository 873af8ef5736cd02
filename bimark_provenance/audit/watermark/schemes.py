"""A scheme as the watermark search sees it, and the queries on its registered messages."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.text.tokenizer import StoredTokenizer
from bimark_provenance.watermark import MessageScores, Prf, ScoreTables

#: How many messages that did not pass are handed to the passage technique.
SHORTLISTED = 3

_SHORTLIST_ROWS_PER_COLUMN = 400


class Messages(Protocol):
    """The registered messages of one scheme."""

    @property
    def count(self) -> int:
        """Any upper bound on how many there are."""

    def candidates(self, shortlists: Sequence[Sequence[int]]) -> NDArray[np.uint64]:
        """At least every message that has a listed value in the matching column."""

    def scan(self) -> NDArray[np.uint64] | None:
        """Every message that nothing else would find, or None if there are too many to read."""


@dataclass(frozen=True, eq=False)
class SchemeSearch:
    """One scheme to search. An assist uses the ``temperature`` that it usually samples at."""

    prf: Prf
    tokenizer: StoredTokenizer
    messages: Messages
    temperature: float | None = None


def passing_messages(scores: MessageScores, messages: Messages, p_value: float) -> dict[int, float]:
    """The registered messages with at most this p-value, each with its own."""
    if (bar := scores.bar(p_value)) is None:
        return {}
    candidates = messages.candidates(scores.shortlists(bar))
    passed = np.unique(candidates[scores.levels(candidates) >= bar]).tolist()
    return {message: scores.p_value(message) for message in passed}


def likeliest_messages(tables: ScoreTables, messages: Messages) -> list[int]:
    """A few registered messages that score highly, from a fixed amount of reading."""
    shortlists = []
    for column in tables.columns:
        values = len(column.scores)
        count = values * _SHORTLIST_ROWS_PER_COLUMN // max(1, messages.count)
        count = min(max(1, count), _SHORTLIST_ROWS_PER_COLUMN, values)
        shortlists.append(column.scores.argpartition(-count)[-count:].tolist())
    candidates = np.unique(messages.candidates(shortlists))
    return list(candidates[tables.scores(candidates).argsort()[-SHORTLISTED:]].tolist())
