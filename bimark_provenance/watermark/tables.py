"""Score every possible message at once, with one Walsh-Hadamard transform per column."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.watermark.profile import COLUMN_BITS
from bimark_provenance.watermark.votes import Votes

_COLUMN_MASK = (1 << COLUMN_BITS) - 1
_EXACT_IN_FLOAT32 = 1 << 24


@dataclass(frozen=True, repr=False)
class ScoreTables:
    """``columns[j][v]`` is what a message scores for holding the value ``v`` in column ``j``."""

    columns: tuple[NDArray[np.int64], ...]

    @classmethod
    def of(cls, votes: Votes) -> ScoreTables:
        """Tally ``votes``. A message's score equals the sum of its ``Votes.token_scores``."""
        checks = votes.checks
        column, offset = np.divmod(checks.shifts.astype(np.int64), COLUMN_BITS)
        masks = checks.masks.astype(np.int64) << offset
        signed = np.where(votes.sides == checks.pads, votes.weights, -votes.weights)
        dtype = np.float32 if votes.weights.sum() < _EXACT_IN_FLOAT32 else np.float64
        tables = []
        for index, width in enumerate(votes.profile.column_widths):
            here = column == index
            tally = np.bincount(masks[here], signed[here], 1 << width).astype(dtype)
            tables.append(_walsh_hadamard(tally, width))
        return cls(tuple(tables))

    def scores(self, messages: Sequence[int] | NDArray[np.uint64]) -> NDArray[np.int64]:
        """The score of each message."""
        words = np.asarray(messages, dtype=np.uint64)
        total = np.zeros(len(words), dtype=np.int64)
        for index, table in enumerate(self.columns):
            total += table[(words >> np.uint64(index * COLUMN_BITS)) & np.uint64(_COLUMN_MASK)]
        return total

    def best_message(self) -> int:
        """Message-agnostic extraction: the message that scores highest."""
        return sum(
            int(table.argmax()) << (index * COLUMN_BITS) for index, table in enumerate(self.columns)
        )


def _walsh_hadamard(values: NDArray[np.floating], width: int) -> NDArray[np.int64]:
    """Transform four index bits at a time, since small matrix products beat a butterfly here."""
    for done in range(0, width, 4):
        size = 1 << min(4, width - done)
        # Each step transforms the leading bits and rotates them to the end of the index.
        values = values.reshape(size, -1).T @ _hadamard(size)
    return values.ravel().astype(np.int64)


@cache
def _hadamard(size: int) -> NDArray[np.float32]:
    index = np.arange(size)
    return np.where(np.bitwise_count(index[:, None] & index) & 1, -1, 1).astype(np.float32)
