"""Score every possible message at once, with one Walsh-Hadamard transform per column."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.watermark.profile import COLUMN_BITS
from bimark_provenance.watermark.votes import Votes

_COLUMN_MASK = (1 << COLUMN_BITS) - 1
_EXACT_IN_FLOAT32 = 1 << 24


@dataclass(frozen=True, repr=False)
class Column:
    """The scores of one column's values.

    Attributes:
        scores: ``[2 ** width]``, whole numbers: what a message scores for holding each value.
        lowest: The least of them.
        counts: ``counts[i]`` values score ``lowest + 2 * i``. Scores differ by even numbers.
    """

    scores: NDArray[Any]
    lowest: int
    counts: NDArray[np.intp]


@dataclass(frozen=True, repr=False)
class ScoreTables:
    """A message's score is the sum over its columns."""

    columns: tuple[Column, ...]

    @classmethod
    def of(cls, votes: Votes) -> ScoreTables:
        """Tally ``votes``. A message's score equals the sum of its ``Votes.token_scores``."""
        checks, columns = votes.checks, []
        index, offset = np.divmod(checks.shifts.astype(np.int64), COLUMN_BITS)
        masks = checks.masks.astype(np.int64) << offset
        dtype = np.float32 if votes.weights.sum() < _EXACT_IN_FLOAT32 else np.float64
        signed = np.where(votes.sides == checks.pads, votes.weights, -votes.weights).astype(dtype)
        # Fresh memory costs more than the arithmetic here, so a few buffers serve throughout.
        widths = votes.profile.column_widths
        *tables, spare = np.zeros((len(widths) + 1, 1 << widths[0]), dtype=dtype)
        steps = np.empty(len(spare), dtype=np.intp)
        for number, (width, table) in enumerate(zip(widths, tables, strict=True)):
            here, size = index == number, 1 << width
            scores = table[:size]
            np.add.at(scores, masks[here], signed[here])
            _walsh_hadamard(scores, spare[:size])
            lowest = int(scores.min())
            np.subtract(scores, lowest, out=steps[:size], casting="unsafe")
            columns.append(Column(scores, lowest, np.bincount(steps[:size])[::2]))
        return cls(tuple(columns))

    def parts(self, messages: Sequence[int] | NDArray[np.uint64]) -> Iterator[NDArray[np.int64]]:
        """For each column, what each message scores in it."""
        words = np.asarray(messages, dtype=np.uint64)
        for number, column in enumerate(self.columns):
            values = (words >> np.uint64(number * COLUMN_BITS)) & np.uint64(_COLUMN_MASK)
            yield column.scores[values].astype(np.int64)

    def scores(self, messages: Sequence[int] | NDArray[np.uint64]) -> NDArray[np.int64]:
        """The score of each message."""
        return np.asarray(sum(self.parts(messages)))

    def best_message(self) -> int:
        """Message-agnostic extraction: the message that scores highest."""
        best = (int(column.scores.argmax()) for column in self.columns)
        return sum(value << number * COLUMN_BITS for number, value in enumerate(best))


def column_scores(votes: Votes, number: int) -> tuple[NDArray[np.float32], float]:
    """The scores of one column alone, and their variance on unmarked text."""
    checks = votes.checks
    here = np.flatnonzero(checks.shifts // COLUMN_BITS == number)
    masks = checks.masks.take(here) << checks.shifts.take(here) % COLUMN_BITS
    weights = votes.weights.take(here).astype(np.float32)
    signed = np.where(votes.sides.take(here) == checks.pads.take(here), weights, -weights)
    scores = np.zeros(1 << votes.profile.column_widths[number], dtype=np.float32)
    np.add.at(scores, masks.astype(np.intp), signed)
    _walsh_hadamard(scores, np.empty_like(scores))
    return scores, float(np.square(weights).sum())


def _walsh_hadamard(values: NDArray[Any], spare: NDArray[Any]) -> None:
    """Transform in place, four index bits at a time: small matrix products beat a butterfly."""
    width, source, target = len(values).bit_length() - 1, values, spare
    for done in range(0, width, 4):
        size = 1 << min(4, width - done)
        # Each step transforms the leading bits and rotates them to the end of the index. As a
        # stack of small products it stays on one thread, which a busy machine needs.
        stack = source.reshape(size, -1, min(256, len(values) // size)).transpose(1, 2, 0)
        np.matmul(stack, _hadamard(size), out=target.reshape(stack.shape))
        source, target = target, source
    if source is not values:
        values[:] = source


@cache
def _hadamard(size: int) -> NDArray[np.float32]:
    index = np.arange(size)
    return np.where(np.bitwise_count(index[:, None] & index) & 1, -1, 1).astype(np.float32)
