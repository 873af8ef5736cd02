"""The small networks that weigh candidates. ``python -m benchmarks.fit_bettors`` fits them."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.passages.beliefs import Floats

#: No candidate's weight is further than this from 1, in its natural logarithm.
LIMIT = 6.0

Layers = Sequence[tuple[Floats, Floats]]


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
