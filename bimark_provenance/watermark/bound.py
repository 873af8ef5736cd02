"""The exact p-value of a record, and the column values that any passing record must hold.

A record that did not produce a text holds a message that is uniformly random with respect to it.
The record's p-value is therefore the share of all messages that score at least as high, whatever
the text is and whoever marked it.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.watermark.tables import ScoreTables

# Very long texts spread their scores widely. Coarser steps keep the convolution quick, and the
# p-value is exact for the coarser score.
_MAX_LEVELS = 4096


class MessageScores:
    """How all ``2 ** message_bits`` messages score on one text.

    Scores here are *levels*: table scores shifted to start at 0 and divided by a common step.
    """

    def __init__(self, tables: ScoreTables) -> None:
        self._tables = tables
        merged = -(-max(len(column.counts) for column in tables.columns) // _MAX_LEVELS)
        self._step = 2 * merged
        self._counts = [
            np.add.reduceat(column.counts, np.arange(0, len(column.counts), merged))
            for column in tables.columns
        ]
        self._top = sum(len(counts) - 1 for counts in self._counts)

        # Direct convolution adds only positive terms, so the far tail keeps its precision.
        shares = [counts / counts.sum() for counts in self._counts]
        self._first_half = reduce(np.convolve, shares[:2])
        second_half = reduce(np.convolve, shares[2:], np.ones(1))
        self._second_tail = np.append(np.cumsum(second_half[::-1])[::-1], 0.0)

    def levels(self, messages: Sequence[int] | NDArray[np.uint64]) -> NDArray[np.int64]:
        """The level of each message."""
        parts = zip(self._tables.parts(messages), self._tables.columns, strict=True)
        return np.asarray(sum((part - column.lowest) // self._step for part, column in parts))

    def share_at_least(self, level: int) -> float:
        """The share of all messages at ``level`` or above."""
        needed = level - np.arange(len(self._first_half))
        return min(1.0, float(self._first_half @ self._second_tail.take(needed, mode="clip")))

    def p_value(self, message: int) -> float:
        """The share of all messages that score at least as high as ``message``."""
        return self.share_at_least(int(self.levels([message])[0]))

    def bar(self, p_value: float) -> int | None:
        """The lowest level whose p-value is at most ``p_value``, or None if no message passes."""
        levels = range(self._top + 1)
        bar = bisect_left(levels, True, key=lambda level: self.share_at_least(level) <= p_value)
        return bar if bar <= self._top else None

    def shortlists(self, bar: int) -> list[list[int]]:
        """Values per column, such that every message at ``bar`` or above holds at least one.

        Take the smallest ``n`` at which the columns' n-th best levels sum to less than ``bar``.
        A message that is no better than n-th in every column cannot reach it.
        """
        columns = self._tables.columns
        if bar <= 0:
            return [list(range(len(column.scores))) for column in columns]
        at_least = [np.cumsum(counts[::-1]) for counts in self._counts]

        def nth_best(n: int) -> list[int]:
            return [max(0, len(tail) - 1 - int(np.searchsorted(tail, n))) for tail in at_least]

        ranks = range(1, max(len(column.scores) for column in columns) + 1)
        cuts = nth_best(ranks[bisect_left(ranks, True, key=lambda n: sum(nth_best(n)) < bar)])
        return [
            np.flatnonzero(column.scores >= column.lowest + (cut + 1) * self._step).tolist()
            for column, cut in zip(columns, cuts, strict=True)
        ]
