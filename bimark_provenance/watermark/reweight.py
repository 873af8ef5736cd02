"""Multilayer bit-flip reweighting (sections 4.1 and 4.2 of the paper).

Each layer moves ``min(delta * tau, 1 - tau)`` of probability to the side that its coin favours,
where ``tau`` is the probability of side 1. The amount does not depend on the coin, so a fair coin
leaves the expected distribution unchanged. This form of the paper's equations 1 to 3 needs no
special case at ``tau = 0`` or ``tau = 1``.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.watermark.prf import layer_bits

Floats = NDArray[np.float64]

#: A *run* is this many consecutive layers, so a token's sides in it are one byte of its word.
RUN_LAYERS = 8

_TINY = float(np.finfo(np.float64).tiny)
_ONES = np.ones(1 << RUN_LAYERS)
_STEPS = np.arange(RUN_LAYERS // 2)[:, None]
# [steps, groups]: where a group's factor lies in a list of four factors for each two layers.
_PLACES = 4 * _STEPS + (np.arange(1 << RUN_LAYERS) >> 2 * _STEPS & 3)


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
    """:func:`reweight` for rows that span the whole vocabulary, with ``sides`` as ``[tokens]``."""
    runs, rows = run_groups(sides, coins.shape[1]), zip(probabilities, coins.tolist(), strict=True)
    return np.array([reweight_runs(row, runs, item, delta) for row, item in rows])


def reweight_runs(
    weights: Floats, runs: NDArray[np.uint8], coins: Sequence[int], delta: float
) -> Floats:
    """:func:`reweight` for one row of ``[tokens]``, given their :func:`run_groups`.

    Tokens with the same sides in a run of layers are scaled alike, so each such group is
    reweighted as one and the tokens are visited once per run.
    """
    for index, run in enumerate(run_coins(coins)):
        groups = runs[index].astype(np.intp)
        factors = group_factors(sums(weights, groups, 1 << len(run)), run, delta)
        weights = weights * factors.take(groups)
    return weights


def run_groups(sides: NDArray[np.uint64], layers: int) -> NDArray[np.uint8]:
    """``[runs, tokens]``: each token's group, which is its sides in a run, read as one number."""
    octets = np.ascontiguousarray(sides, dtype="<u8")[:, None].view(np.uint8)
    return np.ascontiguousarray(octets.T[: -(-layers // RUN_LAYERS)])


def run_coins(coins: Sequence[int]) -> list[list[int]]:
    """One row's coins, run by run.

    An odd number is made even with one more layer. It has every token on side 0, so it is idle.
    """
    even = [*coins, 0] if len(coins) % 2 else list(coins)
    return [even[first : first + RUN_LAYERS] for first in range(0, len(even), RUN_LAYERS)]


def sums(weights: Floats, groups: NDArray[np.intp], count: int) -> Floats:
    """The total weight in each of ``count`` groups."""
    totals = np.zeros(count)
    np.add.at(totals, groups, weights)  # np.bincount would read the groups twice.
    return totals


def group_factors(masses: Floats, coins: Sequence[int], delta: float) -> Floats:
    """What one run multiplies each group by, given its mass. Both are ``[2 ** len(coins)]``."""
    factors: list[float] = []
    # The time goes on numpy's calls, so each step takes two layers in Python's own floats.
    for layer in range(0, len(coins), 2):
        fours = masses.reshape(-1, 4)
        neither, first, second, both = _ONES[: len(fours)].dot(fours).tolist()
        a0, a1 = _two_factors(neither + second, first + both, coins[layer], delta)
        b0, b1 = _two_factors(
            a0 * neither + a1 * first, a0 * second + a1 * both, coins[layer + 1], delta
        )
        factors += (products := (a0 * b0, a1 * b0, a0 * b1, a1 * b1))
        # Later layers cannot tell these layers' sides apart, so the table shrinks each time.
        masses = fours.dot(products)
    places = _PLACES[: len(coins) // 2, : 1 << len(coins)]
    overall: Floats = np.multiply.reduce(np.array(factors).take(places))
    return overall


def _two_factors(zero: float, one: float, coin: int, delta: float) -> tuple[float, float]:
    """:func:`_side_factors` for one row, given the mass of each side."""
    moved = min(delta * one, zero) * (1 if coin else -1)
    return 1.0 - moved / (zero or 1.0), 1.0 + moved / (one or 1.0)


def _directions(coins: NDArray[np.uint8]) -> Floats:
    """``[layers, rows, 2]``: +1 for the side that the coin favours and -1 for the other."""
    return np.where(coins.T[:, :, None] == np.arange(2), 1.0, -1.0)


def _side_factors(masses: Floats, direction: Floats, delta: float) -> Floats:
    """What one layer multiplies each side by. Every array has shape ``[rows, 2]``."""
    moved = np.minimum(delta * masses[:, 1:], masses[:, :1])
    factors: Floats = 1.0 + direction * moved / np.maximum(masses, _TINY)
    return factors
