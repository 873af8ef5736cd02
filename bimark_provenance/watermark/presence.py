"""Zero-bit detection: is this text marked under this key, with any message?

The summed majority of the voting matrix is not standard normal on unmarked text, so it gives no
bound. The likelihood ratio of "marked" to "unmarked" does. On text written without the key, every
vote is a fair coin, the ratio has mean 1, and so does its average over all messages and over
several mark strengths. By Markov's inequality it exceeds ``1 / alpha`` with probability at most
``alpha``.
"""

import math

import numpy as np

from bimark_provenance.watermark.tables import ScoreTables
from bimark_provenance.watermark.votes import Votes

# Half the log-odds that the heaviest vote agrees with its coin, from faint marks to strong ones.
_STRENGTHS = np.array([0.04, 0.08, 0.14, 0.22, 0.33, 0.5, 0.8])


def presence_evidence(votes: Votes, tables: ScoreTables) -> float:
    """The base-2 logarithm of the averaged likelihood ratio. Above 0 favours "marked"."""
    if not votes.weights.any():
        return 0.0
    weight_counts = np.bincount(votes.weights.ravel())
    slopes = _STRENGTHS[:, None] / (len(weight_counts) - 1)
    log_ratios = -np.log(np.cosh(slopes * np.arange(len(weight_counts)))) @ weight_counts
    for column in tables.columns:
        steps = np.flatnonzero(column.counts)
        scores = column.lowest + 2 * steps
        mean = np.exp(slopes * (scores - scores[-1])) @ column.counts[steps] / len(column.scores)
        log_ratios += slopes[:, 0] * scores[-1] + np.log(mean)
    return float(np.logaddexp.reduce(log_ratios) - math.log(len(_STRENGTHS))) / math.log(2)


def presence_bound(votes: Votes, tables: ScoreTables) -> float:
    """A bound on the chance that text written without the key looks at least this marked."""
    return bound_from_evidence(presence_evidence(votes, tables))


def bound_from_evidence(bits: float) -> float:
    """``2 ** -bits``, kept from exceeding 1 and from underflowing to a claim of zero."""
    return math.pow(2.0, -min(max(bits, 0.0), 1000.0))
