"""The bet on a record's odds. See "Odds" in reference/statistics.md.

A bettor gives every candidate of a step a weight, without knowing which of them came:

    wealth *= weight of the one that came / the sum of probability * weight

If the record did not produce the text, that factor has an expectation of 1, whatever the weights.
"""

from __future__ import annotations

import base64
import math
from collections.abc import Sequence
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.passages.beliefs import Floats
from bimark_provenance.passages.features import SENTENCE_ENDS, FeatureTable, feature_table
from bimark_provenance.passages.letters import FoldedToken, Letters
from bimark_provenance.passages.odds import Step

#: One bet covers this many steps. A longer reply is bet on in parts, which overlap by half.
PART_STEPS = 1024
#: The most that a reply which is not in the text can cost its conversation, in bits.
MIN_CARRIED_BITS = -3.0
#: No weight of a candidate is further than this from 1, in its natural logarithm.
LIMIT = 6.0

#: A bettor is a small network. ``python -m benchmarks.fit_bettors`` fits them.
Layers = Sequence[tuple[Floats, Floats]]

_FIRST_PART_SHARE = 0.9
# After each step this much of the wealth is shared out afresh. A text can follow a reply closely
# in one paragraph, loosely in the next, and leave out a third.
_RESHARED = 0.004
_UNSTAKED_SHARE = 0.1


def factors(table: FeatureTable, logs: NDArray[np.float64]) -> NDArray[np.float64]:
    """``[steps]``: what each step multiplies a bettor's wealth by.

    A probability is only known to lie between two limits. The probabilities sum to 1, so their
    weighted sum is any reference weight plus that of each weight's distance from it, and the
    limit that makes this larger is taken for each.
    """
    weights, first = np.exp(logs), table.first
    if table.chances is not None:
        grid = np.zeros_like(table.chances.likely)
        grid[table.chances.likely > 0] = weights
        return table.chances.factors(grid)
    reference = np.add.reduceat(table.high * weights, first) / np.add.reduceat(table.high, first)
    distance = weights - reference[table.step_of]
    most = np.add.reduceat(np.where(distance > 0, table.high, table.low) * distance, first)
    return np.asarray(weights[table.drawn] / (reference + most))


def wealth(table: FeatureTable, scores: Floats | None = None) -> NDArray[np.float64]:
    """``[steps + 1]``: its base-2 logarithm. ``scores`` swap in the assisted bettor."""
    bettors = [("light", table.features, 0.35), ("rewrite", table.features, 0.55)]
    if scores is not None:
        bettors = [("light", table.features, 0.1), ("assisted", table.assisted(scores), 0.8)]
    gains = [factors(table, log_weights(fitted(name), rows)) for name, rows, _ in bettors]
    shares = [*(share for *_, share in bettors), _UNSTAKED_SHARE]
    held, totals = shares, [1.0]
    for step in zip(*(gain.tolist() for gain in gains), strict=True):
        held = [amount * gain for amount, gain in zip(held, (*step, 1.0), strict=True)]
        totals.append(total := sum(held))
        held = [
            (1 - _RESHARED) * amount / total + _RESHARED * share
            for amount, share in zip(held, shares, strict=True)
        ]
    return np.log2(totals).cumsum()


def likeliest_part(steps: Sequence[Step], text: Letters) -> tuple[Sequence[Step], float]:
    """The part of a reply that has most in common with the text, and its share of the wealth.

    Every part has a fixed share, so leaving the others out can lose evidence but add none.
    """

    def shared(part: int) -> int:
        tokens = {FoldedToken.of(step.text) for step in steps[part * stride :][:PART_STEPS]}
        return sum(len(token.letters) > 4 and text.contains(token) for token in tokens)

    stride = PART_STEPS // 2
    parts = math.ceil(len(steps) / stride) - 1
    part = max(range(parts), key=shared) if parts > 1 else 0
    share = (1 - _FIRST_PART_SHARE) / (part * (part + 1)) if part else _FIRST_PART_SHARE
    return steps[part * stride :][:PART_STEPS], share


def evidence(steps: Sequence[Step], text: Letters) -> float:
    """The most that the wealth ever reached, in bits, without an assist."""
    if not steps:
        return 0.0
    part, share = likeliest_part(steps, text)
    return float(wealth(feature_table(part, text)).max()) + math.log2(share)


def carried(steps: Sequence[Step], text: Letters, limit: int | None) -> float:
    """The bits that a reply carries over to the next of its conversation. They can be negative.

    The step that ended a reply is not kept, and might have lost the wealth. So only what was put
    aside before each step is carried over. More is put aside where a reply is likely to end, and
    all of it at the ``limit`` of tokens, which was fixed before the reply began.
    """
    if not steps:
        return MIN_CARRIED_BITS
    steps = steps[:PART_STEPS]
    aside = 0.5 / (np.arange(len(steps) + 1) + 50)
    aside[0] = 2**MIN_CARRIED_BITS
    table = feature_table(steps, text)
    aside[1:] += 0.4 * table.at_line[1:] + [0.1 * it.text.endswith(SENTENCE_ENDS) for it in steps]
    playing = np.concatenate([[0.0], np.log2(1 - aside[:-1]).cumsum()])
    if len(steps) in (limit, PART_STEPS):
        aside[-1] = 1
    return float(np.logaddexp2.reduce(wealth(table) + playing + np.log2(aside)))


def log_weights(layers: Layers, features: Floats) -> NDArray[np.float64]:
    """``[rows]``: the logarithm of each candidate's weight."""
    for matrix, bias in layers[:-1]:
        features = np.maximum(features @ matrix + bias, 0)
    output = (features @ layers[-1][0] + layers[-1][1])[:, 0].astype(np.float64)
    return LIMIT * np.tanh(output / LIMIT)


@cache
def fitted(name: str) -> Layers:
    """The bettor for ``light`` edits, for a ``rewrite``, or for an ``assisted`` rewrite."""
    from bimark_provenance.passages.fitted import BETTORS

    sizes, encoded = BETTORS[name]
    values, layers = np.frombuffer(base64.b64decode(encoded), "<f2").astype(np.float32), []
    for inputs, outputs in pairwise(sizes):
        own, values = np.split(values, [(inputs + 1) * outputs])
        layers.append((own[:-outputs].reshape(inputs, outputs), own[-outputs:]))
    return layers
