"""The bet that turns shared wording into evidence. See "The bet" in reference/statistics.md.

Fix the found text, and walk the record's draws. Before each code is seen, stake part of the wealth
on the codes that the text suggests. A stake on the code that comes is paid at fair odds:

    wealth *= stake on that code / its probability + (1 - all stakes)

If the record did not produce the text, the wealth is a non-negative supermartingale that starts at
1. By Ville's inequality it ever reaches ``2 ** S`` with probability at most ``2 ** -S``.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.passages.draws import Draws
from bimark_provenance.passages.tracker import Guess

# The wealth is shared among bettors who expect more or fewer edits. Each row is one bettor's
# share, then what it stakes of its wealth on an open step and on a sure one.
_BETTORS = np.array(
    [
        (0.4, 0.998, 0.99),
        (0.1, 0.97, 0.5),
        (0.35, 0.87, 0.05),
        (0.15, 0.7, 0.02),
    ]
)
# This much is held back, and joins the bet a little at each step. It serves an excerpt from late
# in a reply, by which time the rest may have been lost.
_RESERVE = 0.1
_RESERVE_HALF_SPENT = 100


def wealth(draws: Draws, guesses: Sequence[Guess]) -> NDArray[np.float64]:
    """``[draws + 1]``: the base-2 logarithm of the wealth, at the start and after each draw."""
    placed, right, _ = np.array(guesses, dtype=np.float64).reshape(-1, 3).T
    shares, on_open, on_sure = _BETTORS.T[:, :, None]
    stakes = np.where(draws.sure, on_sure, on_open)  # [bettors, draws]
    gains = np.log2(stakes * right * np.exp2(draws.surprisals) + 1 - stakes * placed)

    growth = np.pad(gains.cumsum(axis=1), ((0, 0), (1, 0)))
    waiting = _RESERVE / (1 + np.arange(growth.shape[1]) / _RESERVE_HALF_SPENT)
    joining = -np.diff(waiting, prepend=1.0)
    # Each part that has joined has grown by every gain since.
    playing = growth + np.logaddexp2.accumulate(np.log2(joining) - growth, axis=1)
    return np.logaddexp2(np.logaddexp2.reduce(playing + np.log2(shares)), np.log2(waiting))


def evidence(draws: Draws, guesses: Sequence[Guess]) -> float:
    """``S``: the most that the wealth ever reached, in bits."""
    return max(0.0, float(wealth(draws, guesses).max()))
