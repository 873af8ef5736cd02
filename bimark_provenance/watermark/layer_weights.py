"""Which layers had anything to decide for a token, given the model's other candidates.

A layer marks nothing if nearly all of the probability was on the token's side already. Its *lean*
is the share by which its coin raised or lowered that side. What a layer saw depends on the coins
before it, which are unknown, so a few particles guess them. No message is involved, which leaves
every bound exact.
"""

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.watermark.prf import layer_bits
from bimark_provenance.watermark.profile import Profile

_PARTICLES = 24
# The assisting model is never quite the one that wrote, and its errors add up layer by layer.
_TRUST = 0.85
_TRUST_KEPT_PER_LAYER = 0.95
# A token rarer than this was probably dictated by a prompt that the model has not seen.
_RARE = 0.003
_SCALE = 16
_TOKENS_AT_ONCE = 256
_TINY = 1e-30


def layer_weights(
    probabilities: NDArray[np.float64],
    sides: NDArray[np.uint64],
    trust: NDArray[np.float64],
    profile: Profile,
) -> NDArray[np.int64]:
    """``[tokens, layers]``: the weight of each vote.

    Args:
        probabilities: ``[tokens, candidates]``, with the token that was written first.
        sides: ``[tokens, candidates]`` side words.
        trust: ``[tokens]``, from 0 to 1: how well the model knew each token's context.
        profile: The watermark's settings.
    """
    rng = np.random.default_rng(0)  # The same text always gets the same bound.
    leans = np.empty((len(sides), profile.layers))
    for first in range(0, len(sides), _TOKENS_AT_ONCE):
        part = slice(first, first + _TOKENS_AT_ONCE)
        leans[part] = _leans(probabilities[part], sides[part], profile, rng)
    by_token = trust * probabilities[:, 0] / (probabilities[:, 0] + _RARE)
    by_layer = _TRUST * _TRUST_KEPT_PER_LAYER ** np.arange(profile.layers)
    # Half the log-odds that a vote agrees with its coin is the best weight for it.
    weights = _SCALE * np.arctanh(leans * by_token[:, None] * by_layer)
    return np.asarray(weights.round(), dtype=np.int64)


def _leans(
    probabilities: NDArray[np.float64],
    sides: NDArray[np.uint64],
    profile: Profile,
    rng: np.random.Generator,
) -> NDArray[np.float64]:
    particles = np.repeat(probabilities[:, None, :], _PARTICLES, axis=1)
    leans = []
    for bits in layer_bits(sides, profile.layers).transpose(2, 0, 1):  # [tokens, candidates]
        beside = (bits == bits[:, :1])[:, None, :]
        own = np.maximum(np.vecdot(particles, beside), _TINY)  # [tokens, particles]
        other = np.maximum(np.vecdot(particles, ~beside), _TINY)
        one, zero = np.where(bits[:, :1], (own, other), (other, own))
        moved = np.minimum(profile.delta * one, zero)
        lean = moved / own
        leans.append(lean.mean(axis=1))
        # Given that the token was written, this is the chance that the coin favoured its side.
        gained = np.where(rng.random(own.shape) < (1 + lean) / 2, moved, -moved)
        particles *= np.where(
            beside, (1 + gained / own)[..., None], (1 - gained / other)[..., None]
        )
    return np.stack(leans, axis=1)
