"""Guess each code of a record from the found text and the record's earlier codes.

The tracker holds a belief about where in the text the record has got to. A poor guess loses
evidence and can never forge any, so no bound depends on the constants here.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.passages.codes import BLANK, CODE_BITS, Codes

# When the text disagrees with the record, the next token lies this many places on, by these odds.
_SHIFTS = tuple(enumerate((0.2, 0.45, 0.2, 0.08, 0.03)))
_GETS_LOST = 0.25
_DISAGREES = 0.12
# A lost tracker recovers wherever the text has the record's last few codes, unless that is too
# many places to tell anything. The cap also keeps a step's cost the same in any length of text.
_RUN_LENGTHS = (2, 3, 5)
_MAX_PLACES = 8
_RECOVERS = 0.1
# The chance that an unrelated token has the same code. Common words make it this high.
_COINCIDENCE = 0.05
_TYPICAL_REPLY = 400
_NEGLIGIBLE = 0.004


class Guess(NamedTuple):
    """How one guess turned out.

    Attributes:
        placed: The belief that lay on any token of the text, from 0 to 1.
        right: The part of it that lay on tokens with the code that came.
        token: Where the likeliest of those is among the text's tokens, or -1.
    """

    placed: float
    right: float
    token: int


_NO_GUESS = Guess(0.0, 0.0, -1)


class Tracker:
    """One found text, as the code of each token. It can follow any number of records."""

    def __init__(self, text: Codes) -> None:
        kept = np.flatnonzero(text != BLANK)
        self._tokens: list[int] = kept.tolist()
        self._text: list[int] = text[kept].tolist()
        runs = _runs(text[kept])
        order = runs.argsort(kind="stable")
        self._sorted_runs, self._after = runs[order], order + 1

    def follow(self, record: Codes) -> Iterator[Guess]:
        """Guess each of a record's codes in turn. No guess uses the code that it is about."""
        text, length = self._text, len(self._text)
        # A text of a reply's length probably starts where the reply does.
        at_start = 0.8 * min(1.0, _TYPICAL_REPLY / length) if length else 0.0
        belief, lost = ({0: at_start} if length else {}), 1 - at_start
        for code, (first, last) in zip(record.tolist(), self._recovery_ranges(record), strict=True):
            if not belief and first == last:  # Most steps of an unrelated record.
                yield _NO_GUESS
                continue
            agreeing = {at: weight for at, weight in belief.items() if text[at] == code}
            token = self._tokens[max(agreeing, key=agreeing.__getitem__)] if agreeing else -1
            yield Guess(sum(belief.values()), sum(agreeing.values()), token)

            moved: dict[int, float] = defaultdict(float)
            for at, weight in belief.items():
                if at in agreeing:
                    moved[at + 1] += weight * (1 - _DISAGREES) / _COINCIDENCE
                    continue
                lost += weight * _DISAGREES * _GETS_LOST
                for shift, chance in _SHIFTS:
                    moved[at + shift] += weight * _DISAGREES * chance
            for at in self._after[first:last].tolist():
                moved[at] += lost * _RECOVERS / (last - first)
            total = lost + sum(moved.values())
            belief = {
                at: weight / total
                for at, weight in moved.items()
                if at < length and weight > _NEGLIGIBLE * total
            }
            lost = max(1 - sum(belief.values()), _NEGLIGIBLE**2)

    def _recovery_ranges(self, record: Codes) -> list[list[int]]:
        """For each step, the range of ``_after`` that follows the record's latest codes."""
        runs, ranges = _runs(record), np.zeros((len(record), 2), dtype=np.intp)
        for length in reversed(_RUN_LENGTHS):  # So the shortest run that is rare enough wins.
            unused = CODE_BITS * (_RUN_LENGTHS[-1] - length)
            found = self._sorted_runs.searchsorted(
                ((runs[:, None] >> unused) + np.arange(2)) << unused
            )
            few = found[:, 1] - found[:, 0] <= _MAX_PLACES
            ranges[few] = found[few]
        return list(ranges.tolist())


def _runs(codes: Codes) -> NDArray[np.int64]:
    """Each code with those before it as one number, the latest in the highest bits."""
    runs = np.zeros(len(codes), dtype=np.int64)
    for age in range(min(_RUN_LENGTHS[-1], len(codes))):
        shift = CODE_BITS * (_RUN_LENGTHS[-1] - 1 - age)
        runs[age:] |= codes[: len(codes) - age].astype(np.int64) << shift
    return runs
