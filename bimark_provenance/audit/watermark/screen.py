"""Choose which of many schemes are worth searching in full.

Every key has schemes of its own, and a search builds score tables for each scheme and look. The
screens ask two cheaper questions: how marked does one column of the message look, and does any
record score nearly enough to pass? They only leave work out. Shares of alpha are still divided
among all schemes and looks, so no bound depends on what they chose.
"""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.audit.watermark.looks import Look, Tokenized
from bimark_provenance.audit.watermark.readings import Readings
from bimark_provenance.audit.watermark.targets import Scannable, Target
from bimark_provenance.text.mapped import MappedText
from bimark_provenance.watermark import Profile
from bimark_provenance.watermark.pool import Pool
from bimark_provenance.watermark.profile import COLUMN_BITS
from bimark_provenance.watermark.tables import column_scores

#: Gives the looks to screen in one variant of the text.
Looks = Callable[[Tokenized], Iterable[Look]]

# Scores are only nearly normal, so a record is let through this many standard deviations early.
# With narrow blocks or few tokens there are few distinct checks, and scores are further from it.
_MARGIN = 1.0
_WIDE_MARGIN = 2.5
_FEW_TOKENS = 12
# Chance hardly ever gets this far, and the normal curve is a poor guide beyond it.
_HIGHEST_Z = 7.0
# One look's tables cost about as much as scoring this many pairs of a record and a token.
_PAIRS_PER_LOOK = 120_000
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

    def __init__(self, targets: Sequence[Target], readings: Readings) -> None:
        self._targets, self._readings = targets, readings
        self._peaks: dict[tuple[Target, Look], float] = {}
        self._evidence: dict[tuple[Target, Look], float] = {}

    def probe(self, variant: MappedText, looks: Looks) -> None:
        """Note one column's best score in each of some adjoining looks, and in each pair."""
        for target in self._targets:
            tokens, _ = self._readings.shared(variant, target.tokenizer)
            previous = None
            for look in looks(tokens):
                if (target, look) in self._peaks:
                    continue
                scores, variance = column_scores(look.votes(target.prf), 0)
                self._peaks[target, look] = _peak(scores, variance)
                if previous is not None:
                    start, earlier, earlier_variance = previous
                    peak = _peak(earlier + scores, earlier_variance + variance)
                    self._peaks[target, Look(tokens, start, look.end)] = peak
                previous = look.start, scores, variance

    def likeliest(self) -> Target:
        """The scheme with the highest peak so far."""
        return max(self._peaks, key=self._peaks.__getitem__)[0]

    def most_marked(self) -> Target:
        """The scheme that looks most marked once the highest peaks are read in every column."""
        count = max(_FOLLOWED_AT_LEAST, round(_FOLLOWED_SHARE * len(self._peaks)))
        for target, look in heapq.nlargest(count, self._peaks, self._peaks.__getitem__):
            if (target, look) not in self._evidence:
                votes, others = look.votes(target.prf), target.prf.profile.column_widths[1:]
                rest = sum(_peak(*column_scores(votes, n + 1)) for n in range(len(others)))
                self._evidence[target, look] = self._peaks[target, look] + rest
        return max(self._evidence, key=self._evidence.__getitem__)[0]


class RecordScreen:
    """Scores every record directly. ``costs`` turn each scheme's p-values into bounds."""

    def __init__(self, costs: Mapping[Target, float], readings: Readings) -> None:
        self._costs, self._readings = costs, readings
        self._best: dict[tuple[Target, int], float] = {}

    def may_pass(self, plan: Sequence[tuple[MappedText, Looks]], bound: float) -> set[Target]:
        """The schemes in which some record may have this bound, or that cannot be screened."""
        alike: dict[tuple[str, Profile], list[Target]] = defaultdict(list)
        for target in self._costs:
            if target.messages.count and _to_screen(target) != 0:
                alike[target.tokenizer.digest, target.prf.profile].append(target)
        return {
            target for targets in alike.values() for target in self._among(targets, plan, bound)
        }

    def favourites(self) -> list[tuple[Target, int]]:
        """The messages that have led their schemes, highest score first."""
        return sorted(self._best, key=self._best.__getitem__, reverse=True)

    def _among(
        self, targets: list[Target], plan: Sequence[tuple[MappedText, Looks]], bound: float
    ) -> set[Target]:
        """``may_pass`` for schemes with one tokenizer and profile, which share their ballots."""
        planned: list[Look] = []
        for variant, looks in plan:
            tokens, choices = self._readings.shared(variant, targets[0].tokenizer)
            if choices:  # Each key weighs the votes in its own way.
                return set(targets)
            planned += looks(tokens)
        longest = max((len(look.tokens.ids) for look in planned), default=0)
        most = _PAIRS_PER_LOOK * len(planned) // max(1, longest)
        passing = {target for target in targets if planned and _to_screen(target) > most}
        for batch in _batches(planned):
            if undecided := [target for target in targets if target not in passing]:
                pool = Pool([look.ballots(targets[0].prf.profile) for look in batch])
                passing.update(target for target in undecided if self._nears(target, pool, bound))
        return passing

    def _nears(self, target: Target, pool: Pool, bound: float) -> bool:
        messages = _scan(target)
        assert messages is not None
        scores = pool.z_scores(target.prf, messages).max(axis=0)
        best, favourite = float(scores.max()), (target, int(messages[scores.argmax()]))
        self._best[favourite] = max(best, self._best.get(favourite, best))
        p_value = bound / self._costs[target]
        return best >= lowest_passing_z(p_value, target.prf.profile, pool.fewest_tokens)


def _scan(target: Target) -> NDArray[np.uint64] | None:
    return target.messages.scan() if isinstance(target.messages, Scannable) else None


def _to_screen(target: Target) -> float:
    return math.inf if (messages := _scan(target)) is None else len(messages)


def _peak(scores: NDArray[np.float32], variance: float) -> float:
    """Roughly the evidence for a column's best value in nats, less the cost of choosing it."""
    return float(scores.max()) ** 2 / (2 * max(1.0, variance)) - math.log(len(scores))


def _batches(looks: Sequence[Look]) -> Iterator[Sequence[Look]]:
    """Runs of looks that are short enough to pool."""
    first = tokens = 0
    for last, look in enumerate(looks, 1):
        tokens += look.end - look.start
        if tokens >= _TOKENS_PER_POOL or last == len(looks):
            yield looks[first:last]
            first, tokens = last, 0
