"""Choose which of many schemes are worth searching in full.

Every key has schemes of its own, and a search builds score tables for each scheme and window. The
screens ask two cheaper questions: how marked does one column of the message look, and does any
record score nearly enough to pass? They only leave work out. Shares of alpha are still divided
among all schemes and windows, so no bound depends on what they chose.
"""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.audit.watermark.schemes import SchemeSearch
from bimark_provenance.audit.watermark.windows import TextWindow, TokenCache, TokenizedText
from bimark_provenance.text.mapped import MappedText
from bimark_provenance.watermark import Profile
from bimark_provenance.watermark.pool import Pool
from bimark_provenance.watermark.profile import COLUMN_BITS
from bimark_provenance.watermark.tables import column_scores

#: Gives the windows to screen in one variant of the text.
WindowChooser = Callable[[TokenizedText], Iterable[TextWindow]]
Plan = Sequence[tuple[MappedText, WindowChooser]]

# Scores are only nearly normal, so a record is let through this many standard deviations early.
# With narrow blocks or few tokens there are few distinct checks, and scores are further from it.
_MARGIN = 1.0
_WIDE_MARGIN = 2.5
_FEW_TOKENS = 12
# Chance hardly ever gets this far, and the normal curve is a poor guide beyond it.
_HIGHEST_Z = 7.0
# One window's tables cost about as much as scoring this many pairs of a record and a token.
_PAIRS_PER_WINDOW = 120_000
_TOKENS_PER_POOL = 32_000
# The highest peaks in the first column are followed up in the others: this share, or this many.
_FOLLOWED_SHARE = 0.125
_FOLLOWED_AT_LEAST = 12


def lowest_passing_z(p_value: float, profile: Profile, tokens: float) -> float:
    """A score, in standard deviations, that a message with this p-value can be trusted to have."""
    nearly_normal = profile.block_bits == COLUMN_BITS and tokens >= _FEW_TOKENS
    normal = -NormalDist().inv_cdf(min(max(p_value, 1e-300), 0.5))
    return min(normal, _HIGHEST_Z) - (_MARGIN if nearly_normal else _WIDE_MARGIN)


class MarkScreen:
    """Finds the scheme that a text is most likely marked under, without reading any record."""

    def __init__(self, schemes: Sequence[SchemeSearch], cache: TokenCache) -> None:
        self._schemes, self._cache = schemes, cache
        self._peaks: dict[tuple[SchemeSearch, TextWindow], float] = {}
        self._evidence: dict[tuple[SchemeSearch, TextWindow], float] = {}

    def probe(self, variant: MappedText, choose_windows: WindowChooser) -> None:
        """Note one column's best score in each of some adjoining windows, and in each pair."""
        for scheme in self._schemes:
            tokens = self._cache.for_tokenizer(variant, scheme.tokenizer)
            previous = None
            for window in choose_windows(tokens):
                if (scheme, window) in self._peaks:
                    continue
                scores, variance = column_scores(window.votes(scheme.prf), 0)
                self._peaks[scheme, window] = _peak(scores, variance)
                if previous is not None:
                    start, earlier, earlier_variance = previous
                    peak = _peak(earlier + scores, earlier_variance + variance)
                    self._peaks[scheme, TextWindow(tokens, start, window.end)] = peak
                previous = window.start, scores, variance

    def likeliest(self) -> SchemeSearch:
        """The scheme with the highest peak so far."""
        return max(self._peaks, key=self._peaks.__getitem__)[0]

    def most_marked(self) -> SchemeSearch:
        """The scheme that looks most marked once the highest peaks are read in every column."""
        count = max(_FOLLOWED_AT_LEAST, round(_FOLLOWED_SHARE * len(self._peaks)))
        for scheme, window in heapq.nlargest(count, self._peaks, self._peaks.__getitem__):
            if (scheme, window) not in self._evidence:
                votes, others = window.votes(scheme.prf), scheme.prf.profile.column_widths[1:]
                rest = sum(_peak(*column_scores(votes, n + 1)) for n in range(len(others)))
                self._evidence[scheme, window] = self._peaks[scheme, window] + rest
        return max(self._evidence, key=self._evidence.__getitem__)[0]


class RecordScreen:
    """Scores every record directly. ``costs`` turn each scheme's p-values into bounds."""

    def __init__(self, costs: Mapping[SchemeSearch, float], cache: TokenCache) -> None:
        self._costs, self._cache = costs, cache
        self._best: dict[tuple[SchemeSearch, int], float] = {}

    def may_pass(self, plan: Plan, bound: float) -> set[SchemeSearch]:
        """The schemes in which some record may have this bound, or that cannot be screened."""
        groups: dict[tuple[str, Profile], list[SchemeSearch]] = defaultdict(list)
        for scheme in self._costs:
            if scheme.messages.count and _scan_size(scheme) != 0:
                groups[scheme.tokenizer.digest, scheme.prf.profile].append(scheme)
        passing: set[SchemeSearch] = set()
        for schemes in groups.values():
            passing |= self._may_pass_in_group(schemes, plan, bound)
        return passing

    def best_messages(self) -> list[tuple[SchemeSearch, int]]:
        """The messages that scored best in their schemes, highest score first."""
        return sorted(self._best, key=self._best.__getitem__, reverse=True)

    def _may_pass_in_group(
        self, schemes: list[SchemeSearch], plan: Plan, bound: float
    ) -> set[SchemeSearch]:
        """``may_pass`` for schemes with one tokenizer and profile, which share their ballots."""
        planned: list[TextWindow] = []
        for variant, choose_windows in plan:
            tokens = self._cache.for_tokenizer(variant, schemes[0].tokenizer)
            if tokens.choices:  # Each key weighs the votes in its own way.
                return set(schemes)
            planned += choose_windows(tokens)
        longest = max((len(window.tokens.ids) for window in planned), default=0)
        most = _PAIRS_PER_WINDOW * len(planned) // max(1, longest)
        passing = {scheme for scheme in schemes if planned and _scan_size(scheme) > most}
        for batch in _batches(planned):
            if undecided := [scheme for scheme in schemes if scheme not in passing]:
                pool = Pool([window.ballots(schemes[0].prf.profile) for window in batch])
                passing.update(
                    scheme for scheme in undecided if self._has_high_score(scheme, pool, bound)
                )
        return passing

    def _has_high_score(self, scheme: SchemeSearch, pool: Pool, bound: float) -> bool:
        messages = scheme.messages.scan()
        assert messages is not None
        scores = pool.z_scores(scheme.prf, messages).max(axis=0)
        best, leader = float(scores.max()), (scheme, int(messages[scores.argmax()]))
        self._best[leader] = max(best, self._best.get(leader, best))
        p_value = bound / self._costs[scheme]
        return best >= lowest_passing_z(p_value, scheme.prf.profile, pool.fewest_tokens)


def _scan_size(scheme: SchemeSearch) -> float:
    """How many messages there are to screen, or infinity if they cannot be scanned."""
    return math.inf if (messages := scheme.messages.scan()) is None else len(messages)


def _peak(scores: NDArray[np.float32], variance: float) -> float:
    """Roughly the evidence for a column's best value in nats, less the cost of choosing it."""
    return float(scores.max()) ** 2 / (2 * max(1.0, variance)) - math.log(len(scores))


def _batches(windows: Sequence[TextWindow]) -> Iterator[Sequence[TextWindow]]:
    """Runs of windows that are short enough to pool."""
    first = tokens = 0
    for last, window in enumerate(windows, 1):
        tokens += window.end - window.start
        if tokens >= _TOKENS_PER_POOL or last == len(windows):
            yield windows[first:last]
            first, tokens = last, 0
