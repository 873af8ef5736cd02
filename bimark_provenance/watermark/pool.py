"""Score a few given messages on many overlapping readings of a text, without any tables."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.watermark.prf import Prf, layer_bits
from bimark_provenance.watermark.profile import COLUMN_BITS
from bimark_provenance.watermark.votes import Ballots

_BYTES_AT_ONCE = 1 << 19  # Small enough to stay in the processor's cache.


class Pool:
    """Several readings, with each ballot that they have in common held once.

    No weight may be above 127, and none that a profile gives is.

    Attributes:
        fewest_tokens: How many tokens of equal weight the slightest reading is worth.
    """

    def __init__(self, readings: Sequence[Ballots]) -> None:
        tokens = np.concatenate([reading.tokens for reading in readings])
        contexts = np.concatenate([reading.contexts for reading in readings])
        weights = np.concatenate([reading.weights for reading in readings])
        rows = np.hstack([tokens[:, None].view(np.uint8), contexts, weights.view(np.uint8)])
        _, first, distinct = np.unique(
            rows.view(f"V{rows.shape[1]}").ravel(), return_index=True, return_inverse=True
        )
        self._ballots = Ballots(first, tokens[first], contexts[first], weights[first])
        owners = np.repeat(np.arange(len(readings)), [len(each.tokens) for each in readings])
        self._members = np.zeros((len(readings), len(first)), dtype=np.float32)
        self._members[owners, distinct] = 1
        variances = np.square(weights[first], dtype=np.float32).sum(axis=1)
        totals = np.maximum(self._members @ variances, 1)
        self._deviations: NDArray[np.float32] = np.sqrt(totals)
        self.fewest_tokens = float((totals**2 / np.maximum(self._members @ variances**2, 1)).min())

    def z_scores(self, prf: Prf, messages: NDArray[np.uint64]) -> NDArray[np.float32]:
        """``[readings, messages]``: each score, in standard deviations of unmarked text."""
        votes = self._ballots.votes(prf)
        shifts = votes.checks.shifts.astype(np.uint16)
        masks = votes.checks.masks.astype(np.uint16) << (shifts & COLUMN_BITS - 1)
        # A check's parity is that of its mask's low byte times that of its high byte.
        start = shifts // COLUMN_BITS * 512
        low, high = (start + (masks & 255)).T, (start + 256 + (masks >> 8)).T
        against = (votes.sides ^ votes.checks.pads).view(np.int8)
        signed = (votes.weights.astype(np.int8) * (1 - 2 * against)).T
        parities = _byte_parities(messages)

        scores = np.zeros((len(self._members), len(messages)), dtype=np.float32)
        step = max(1, _BYTES_AT_ONCE // (prf.profile.layers * max(1, len(messages))))
        for first in range(0, len(votes), step):
            part = np.s_[:, first : first + step]
            terms = parities.take(low[part], axis=0)  # [layers, ballots, messages]
            terms *= parities.take(high[part], axis=0)
            terms *= signed[part][..., None]
            scores += self._members[part] @ terms.sum(axis=0, dtype=np.int16).astype(np.float32)
        return scores / self._deviations[:, None]


def _byte_parities(messages: NDArray[np.uint64]) -> NDArray[np.int8]:
    """Row ``256 * i + mask`` is 1 for the messages whose byte ``i`` is even under it, else -1."""
    bits = layer_bits(messages, 64).T.reshape(8, 8, 1, len(messages))
    signs = 1 - 2 * np.ascontiguousarray(bits, dtype=np.int8)
    parities = np.ones((8, 256, len(messages)), dtype=np.int8)
    for bit in range(8):  # The masks that have this bit on top of the lower ones.
        np.multiply(parities[:, : 1 << bit], signs[:, bit], out=parities[:, 1 << bit : 2 << bit])
    return parities.reshape(8 * 256, len(messages))
