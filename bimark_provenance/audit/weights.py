"""Weigh each token's votes by how much choice the model is likely to have had.

A token that was nearly certain carries no mark, so its votes are only noise. The weights depend on
neither a key nor a record, which leaves every bound exact.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

#: Gives a text's log-probability under some model, spread over its characters.
Assist = Callable[[str], NDArray[np.float64]]

# By the length of the longest run of tokens, ending at this one, that the text has already had.
_BY_REPEAT = np.array([1.0, 0.85, 0.75, 0.55, 0.35])


def novelty_weights(tokens: Sequence[int]) -> NDArray[np.float64]:
    """Without a model: a token that completes a phrase for the second time was predictable."""
    repeats = np.zeros(len(tokens), dtype=np.intp)
    for length in range(1, min(len(_BY_REPEAT), len(tokens) + 1)):
        first: dict[tuple[int, ...], int] = {}
        runs = zip(*(tokens[offset:] for offset in range(length)), strict=False)
        repeats[length - 1 :] += [first.setdefault(run, at) != at for at, run in enumerate(runs)]
    return _BY_REPEAT[repeats]


def surprise_weights(
    log_probabilities: NDArray[np.float64], offsets: NDArray[np.int64]
) -> NDArray[np.float64]:
    """With a model: one less the probability of each token, given as ``[tokens, 2]`` offsets."""
    totals = np.concatenate([[0.0], np.cumsum(log_probabilities)])
    weights: NDArray[np.float64] = -np.expm1(totals[offsets[:, 1]] - totals[offsets[:, 0]])
    return weights.clip(0.0, 1.0)
