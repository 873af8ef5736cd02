"""Reweight a whole vocabulary, and sample from it, in little more than one pass.

A layer needs only the total on each side, so one pass that sums the tokens by group serves the
first run of layers. With a ``delta`` of 1, a layer whose coin favours the heavier side empties the
other. That is every second layer, so the later runs usually have a sixteenth of the tokens left.
"""

from __future__ import annotations

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.watermark.prf import Prf
from bimark_provenance.watermark.reweight import (
    RUN_LAYERS,
    Floats,
    group_factors,
    reweight_runs,
    run_coins,
    run_groups,
    sums,
)

_BLOCK = 512

_known: WeakKeyDictionary[Prf, dict[int, Groups]] = WeakKeyDictionary()


class Groups:
    """A vocabulary's tokens, grouped by their sides under one key.

    Attributes:
        runs: ``[runs, tokens]``, each token's group in each run of layers.
    """

    def __init__(self, sides: NDArray[np.uint64], layers: int) -> None:
        self.runs = run_groups(sides, layers)
        self._first = self.runs[0].astype(np.intp)
        self._members = tokens_by_group(self._first, 1 << RUN_LAYERS)

    @classmethod
    def of(cls, prf: Prf, size: int) -> Groups:
        """The groups of the ids below ``size``, computed once."""
        known = _known.setdefault(prf, {})
        if size not in known:
            known[size] = cls(prf.vocabulary_sides(size), prf.profile.layers)
        return known[size]

    def reweight(
        self, weights: Floats, coins: Sequence[int], delta: float
    ) -> tuple[NDArray[np.intp], Floats]:
        """Apply every layer to ``[tokens]`` weights.

        Returns:
            Some of the tokens, in order, and their new weights. Every other token's is 0.
        """
        [first] = run_coins(coins[:RUN_LAYERS])
        factors = group_factors(sums(weights, self._first, 1 << len(first)), first, delta)
        [left] = factors.nonzero()
        later_coins = coins[RUN_LAYERS:]
        if len(left) == len(factors):
            weights = weights * factors.take(self._first)
            return np.arange(len(weights)), reweight_runs(
                weights, self.runs[1:], later_coins, delta
            )
        tokens = np.concatenate([self._members[group] for group in left.tolist()])
        runs = self.runs.take(tokens, axis=1)
        weights = weights.take(tokens)
        weights *= factors.take(runs[0])
        weights = reweight_runs(weights, runs[1:], later_coins, delta)
        # Few tokens still have weight, so this is the cheapest moment to put them in order.
        [kept] = (weights > 0).nonzero()
        kept = kept.take(tokens.take(kept).argsort())
        return tokens.take(kept), weights.take(kept)


def tokens_by_group(groups: NDArray[np.intp], count: int) -> list[NDArray[np.intp]]:
    """The ids in each of ``count`` groups, in order, given the group of each token."""
    ends = np.bincount(groups, minlength=count).cumsum()
    return np.split(groups.argsort(kind="stable"), ends[:-1])


def pick(weights: Floats, uniform: float) -> int:
    """Choose an index in proportion to its weight, by a number that is above 0 and at most 1."""
    start = 0
    if len(weights) > 4 * _BLOCK:  # Plain sums take a tenth of the time of running ones.
        totals = np.add.reduceat(weights, np.arange(0, len(weights), _BLOCK)).cumsum()
        target = uniform * totals.item(-1)
        block = int(totals.searchsorted(target))
        below = totals.item(block - 1) if block else 0.0
        # As a share, which is again above 0 and at most 1, rounding cannot take it past the block.
        start, uniform = block * _BLOCK, (target - below) / (totals.item(block) - below)
        weights = weights[start : start + _BLOCK]
    totals = weights.cumsum()
    return start + int(totals.searchsorted(uniform * totals.item(-1)))
