"""95% confidence intervals."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from bimark_provenance.reports.evaluation import Mean, Rate

_Z = 1.959964
_RESAMPLES = 2000


def rate(outcomes: Iterable[object]) -> Rate:
    """The share of true outcomes, with Wilson's interval, which holds at 0% and 100% too."""
    results = [bool(outcome) for outcome in outcomes]
    count, total = sum(results), len(results)
    centre = (count + _Z**2 / 2) / (total + _Z**2)
    half_width = _Z * math.sqrt(count * (total - count) / total + _Z**2 / 4) / (total + _Z**2)
    low, high = max(0.0, centre - half_width), min(1.0, centre + half_width)
    return Rate(count=count, total=total, rate=count / total, low=low, high=high)


def mean(values: Sequence[float]) -> Mean:
    """The mean, with a percentile bootstrap interval."""
    sample, rng = np.array(values, dtype=np.float64), np.random.default_rng(0)
    means = [rng.choice(sample, len(sample)).mean() for _ in range(_RESAMPLES)]
    low, high = np.percentile(means, [2.5, 97.5])
    return Mean(mean=sample.mean(), low=low, high=high)


def perplexity(losses: Sequence[float]) -> Mean:
    """The geometric mean of texts' perplexities, from each text's mean loss in nats."""
    return Mean(**{name: math.exp(value) for name, value in mean(losses)})


def repetition(text: str) -> float:
    """The share of a text's four-word runs that it has already had."""
    runs = word_runs(text, 4)
    return 1 - len(set(runs)) / len(runs) if runs else 0.0


def word_runs(text: str, length: int) -> list[tuple[str, ...]]:
    """Every run of ``length`` words."""
    words = text.split()
    return list(zip(*(words[offset:] for offset in range(length)), strict=False))
