"""Timing, and intervals for paired runs."""

import math
import statistics
import time

# Student's t at 97.5%, by degrees of freedom. One that is not listed takes the next below it.
_T = {1: 12.71, 2: 4.31, 3: 3.19, 4: 2.78, 5: 2.58, 6: 2.45, 7: 2.37, 9: 2.27, 14: 2.15, 19: 2.1}


def seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def in_pairs(measure, first, second, pairs):
    """``(measure(first), measure(second))`` for each pair. The two take turns at going first."""
    for number in range(pairs):
        taken = {work: measure(work) for work in (first, second)[:: -1 if number % 2 else 1]}
        yield taken[first], taken[second]


def interval(values):
    """The mean, and the two ends of its 95% confidence interval."""
    mean, t = statistics.fmean(values), _T[max(item for item in _T if item < len(values))]
    reach = t * statistics.stdev(values) / math.sqrt(len(values))
    return mean, mean - reach, mean + reach


def median_ms(work, items):
    return 1000 * statistics.median(seconds(lambda item=item: work(item)) for item in items)
