"""Multilayer bit-flip reweighting (sections 4.1 and 4.2 of the paper).

Each layer moves ``min(delta * tau, 1 - tau)`` of probability to the side that its coin favours,
where ``tau`` is the probability of side 1. The amount does not depend on the coin, so a fair coin
leaves the expected distribution unchanged. This form of the paper's equations 1 to 3 needs no
special case at ``tau = 0`` or ``tau = 1``.
"""

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.watermark.prf import layer_bits

Floats = NDArray[np.float64]

_TINY = float(np.finfo(np.float64).tiny)
_GROUPED_LAYERS = 16


def reweight(
    probabilities: Floats, sides: NDArray[np.uint64], coins: NDArray[np.uint8], delta: float
) -> Floats:
    """Apply every layer to a few candidate tokens per row.

    Args:
        probabilities: ``[rows, tokens]``. Rows keep their sums, which need not be 1.
        sides: ``[rows, tokens]`` side words.
        coins: ``[rows, layers]``.
        delta: The base scaling factor.
    """
    ones = layer_bits(sides, coins.shape[1]).transpose(2, 0, 1)
    members = np.stack([1 - ones, ones], axis=2).astype(np.float64)  # [layers, rows, 2, tokens]
    for member, direction in zip(members, _directions(coins), strict=True):
        factors = _side_factors(np.vecdot(member, probabilities[:, None, :]), direction, delta)
        probabilities = probabilities * (factors[:, None, :] @ member)[:, 0]
    return probabilities


def reweight_vocabulary(
    probabilities: Floats, sides: NDArray[np.uint64], coins: NDArray[np.uint8], delta: float
) -> Floats:
    """:func:`reweight` for rows that span the whole vocabulary, with ``sides`` as ``[tokens]``.

    Tokens with the same sides in a run of layers are scaled alike, so each such group is
    reweighted as one and the vocabulary is visited once per 16 layers.
    """
    for first in range(0, coins.shape[1], _GROUPED_LAYERS):
        run = coins[:, first : first + _GROUPED_LAYERS]
        count = 1 << run.shape[1]
        groups = ((sides >> np.uint64(first)) & np.uint64(count - 1)).astype(np.intp)
        reweighted = np.empty_like(probabilities)
        for row, row_coins, out in zip(probabilities, run, reweighted, strict=True):
            masses = np.asarray(np.bincount(groups, row, count), dtype=np.float64)
            np.multiply(row, _group_factors(masses, row_coins, delta).take(groups), out=out)
        probabilities = reweighted
    return probabilities


def _group_factors(masses: Floats, coins: NDArray[np.uint8], delta: float) -> Floats:
    """The overall factor of each group, given its mass. Both have shape ``[2 ** layers]``."""
    overall = np.ones(1)
    for direction in _directions(coins[None]):
        pairs = masses.reshape(-1, 2)
        totals = np.array([[pairs[:, 0].sum(), pairs[:, 1].sum()]])
        factors = _side_factors(totals, direction, delta)[0]
        # Later layers cannot tell this layer's sides apart, so the table halves each time.
        masses = pairs[:, 0] * factors[0] + pairs[:, 1] * factors[1]
        overall = np.outer(factors, overall).ravel()
    return overall


def _directions(coins: NDArray[np.uint8]) -> Floats:
    """``[layers, rows, 2]``: +1 for the side that the coin favours and -1 for the other."""
    return np.where(coins.T[:, :, None] == np.arange(2), 1.0, -1.0)


def _side_factors(masses: Floats, direction: Floats, delta: float) -> Floats:
    """What one layer multiplies each side by. Every array has shape ``[rows, 2]``."""
    moved = np.minimum(delta * masses[:, 1:], masses[:, :1])
    factors: Floats = 1.0 + direction * moved / np.maximum(masses, _TINY)
    return factors
