"""The ways to choose a token. Each sampler writes one reply, and its ``repr`` names what it writes.

A sampler is called with a row of logits, the shaping and the reply so far. It returns a token, and
a note that is kept with it.
"""

from dataclasses import dataclass, field

import numpy as np

from benchmarks.baselines import mpac
from benchmarks.baselines.scheme import Scheme
from bimark_provenance.backends.step.host import draw_rows, uniform_at
from bimark_provenance.passages.codes import vocabulary_codes
from bimark_provenance.watermark import Marker
from bimark_provenance.watermark.contexts import ContextTracker
from bimark_provenance.watermark.vocabulary import pick


def candidates(logits, shaping):
    """The tokens that survive truncation, and their probabilities."""
    kept = shaping.keep(logits)
    weights = np.exp(kept.logits.astype(np.float64) - kept.logits.max())
    return np.arange(len(logits)) if kept.tokens is None else kept.tokens, weights / weights.sum()


@dataclass
class PlainSampler:
    seed: int

    def __call__(self, logits, shaping, reply):
        tokens, shares = candidates(logits, shaping)
        return int(tokens[pick(shares, uniform_at(self.seed, len(reply)))]), None


class ProductSampler:
    """The product's own step, as every engine calls it. The note is the token's draw."""

    def __init__(self, seed, prf, message, tokenizer):
        self._seed, self._marker, self._tokenizer = seed, Marker(prf, message), tokenizer

    def __repr__(self):
        prf = self._marker.prf  # It does not show its key, but its output tells keys apart.
        keyed = prf.sides(range(64)).tolist()
        return f"ProductSampler({self._seed}, {prf.profile}, {keyed}, {self._marker.message})"

    def __call__(self, logits, shaping, reply):
        codes = vocabulary_codes(self._tokenizer, len(logits))
        step = logits[None], [self._marker], [reply]
        return draw_rows(*step, shapings=[shaping], codes=codes, seeds=[self._seed])[0][:2]


@dataclass
class SchemeSampler:
    """The note is the base-2 logarithm of how much likelier the mark made the token."""

    seed: int
    scheme: Scheme
    _contexts: ContextTracker = field(init=False, repr=False)

    def __post_init__(self):
        self._contexts = ContextTracker(self.scheme.profile)

    def __call__(self, logits, shaping, reply):
        tokens, shares = candidates(logits, shaping)
        context = self._contexts.take(reply, len(reply))
        marked = shares if context is None else self.scheme.distribution(context, tokens, shares)
        chosen = pick(marked, uniform_at(self.seed, len(reply)))
        return int(tokens[chosen]), float(np.log2(marked[chosen] / shares[chosen]))


@dataclass
class MpacSampler(PlainSampler):
    """MPAC acts before temperature and top-k, and its first contexts reach into the prompt."""

    prompt: list[int]
    message: int
    bits: int
    delta: float

    def __call__(self, logits, shaping, reply):
        green = mpac.green_list(self.prompt + reply, self.message, self.bits, len(logits))
        return super().__call__(logits + np.float32(self.delta) * green, shaping, reply)
