"""What an audit asks of an assisting model, and how it weighs votes by the answers.

A token that was nearly certain carries no mark, so its votes are only noise. The weights depend on
no coin and no record, which leaves every bound exact.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.passages.odds import Step
from bimark_provenance.text.tokenizer import StoredTokenizer
from bimark_provenance.watermark import Prf
from bimark_provenance.watermark.layer_weights import layer_weights

#: Gives a text's log-probability under some model, spread over its characters.
Assist = Callable[[str], NDArray[np.float64]]

# An assisting model is less sure than the writer was, so sharpening it further than this misleads.
_MIN_TEMPERATURE = 0.5
_DEFAULT_TEMPERATURE = 0.7
# Without the request, the model needs about this many tokens to find out what a reply is about.
_WARM_UP_TOKENS = 6


@dataclass(frozen=True, repr=False)
class Choices:
    """What a model would have chosen among, at each token of a text.

    Attributes:
        tokens: ``[tokens, candidates]``, with the token that was written first.
        logits: The same shape.
        asked: Whether the model was told the request.
    """

    tokens: NDArray[np.int64]
    logits: NDArray[np.float32]
    asked: bool

    def layer_weights(self, prf: Prf, temperature: float | None) -> NDArray[np.int64]:
        """``[tokens, layers]``: the weight of each vote under a key."""
        temperature = max(_MIN_TEMPERATURE, temperature or _DEFAULT_TEMPERATURE)
        logits = self.logits.astype(np.float64) / temperature
        probabilities = np.exp(logits - np.logaddexp.reduce(logits, axis=1, keepdims=True))
        seen = np.arange(1, len(logits) + 1)
        trust = seen / (seen + (0 if self.asked else _WARM_UP_TOKENS))
        sides = prf.sides(self.tokens.ravel()).reshape(self.tokens.shape)
        return layer_weights(probabilities, sides, trust, prf.profile)


@runtime_checkable
class LayerAssist(Protocol):
    """An ``Assist`` that can also name the candidates at each token, and be told the request."""

    def __call__(self, text: str, /) -> NDArray[np.float64]:
        """As an ``Assist``."""

    def choices(self, tokenizer: StoredTokenizer, ids: Sequence[int]) -> Choices | None:
        """The candidates at each of these tokens, or None if the model has another tokenizer."""

    def knowing(self, request: str) -> LayerAssist:
        """The same model, reading every text as a reply to this request."""


@runtime_checkable
class RewriteAssist(Protocol):
    """An ``Assist`` that can also guess what a text was rewritten from."""

    def rewrite_scores(self, text: str, steps: Sequence[Step]) -> NDArray[np.float32]:
        """``[rows, 2]``: log-probabilities with the text in view, and without it.

        Each step has a row for each candidate and one for all other tokens. A step's rows must
        not depend on its own drawn token, or on any later one.
        """


def surprise_weights(
    log_probabilities: NDArray[np.float64], offsets: NDArray[np.int64]
) -> NDArray[np.float64]:
    """With a model: one less the probability of each token, given as ``[tokens, 2]`` offsets."""
    totals = np.concatenate([[0.0], np.cumsum(log_probabilities)])
    weights: NDArray[np.float64] = -np.expm1(totals[offsets[:, 1]] - totals[offsets[:, 0]])
    return weights.clip(0.0, 1.0)
