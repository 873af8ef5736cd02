"""A registry of any size, in memory: the real messages among random ones."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.watermark.profile import COLUMN_BITS, Profile


class SimulatedRecords:
    """Other records' tags are uniformly random, so random numbers stand in for them exactly."""

    def __init__(
        self, profile: Profile, messages: Sequence[int], count: int, seed: int = 0
    ) -> None:
        self.count = max(count, len(messages))
        others = np.random.default_rng(seed).integers(
            1 << profile.message_bits, size=self.count - len(messages), dtype=np.uint64
        )
        every_message = np.concatenate([np.array(messages, dtype=np.uint64), others])
        self._columns = []
        for index, width in enumerate(profile.column_widths):
            values = (every_message >> np.uint64(index * COLUMN_BITS)).astype(np.uint16)
            starts = np.concatenate([[0], np.bincount(values, minlength=1 << width).cumsum()])
            self._columns.append((every_message[values.argsort(kind="stable")], starts))

    def candidates(self, shortlists: Sequence[Sequence[int]]) -> NDArray[np.uint64]:
        """Every message that has a listed value in the matching column."""
        found = [np.empty(0, dtype=np.uint64)]
        for (ordered, starts), listed in zip(self._columns, shortlists, strict=True):
            values = np.asarray(listed, dtype=np.intp)
            present = values[starts[values] < starts[values + 1]]
            found += [ordered[starts[value] : starts[value + 1]] for value in present]
        return np.concatenate(found)

    def scan(self) -> None:
        """It stands in for a registry that is too large to read."""
