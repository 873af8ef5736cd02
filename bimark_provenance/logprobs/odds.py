"""From listed candidates to ceilings on their odds. See "Odds from logprobs" in statistics.md.

A candidate's probability is one over the summed ratios of all survivors to it. Its ceiling takes
each ratio at its least, and counts only the candidates that are sure to survive whenever it does.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.logprobs.candidates import Candidates
from bimark_provenance.logprobs.sampler import Sampler, Truncation
from bimark_provenance.logprobs.tokens import MIN_LOGPROB
from bimark_provenance.passages.ceilings import ROWS, Chances, Grid
from bimark_provenance.passages.odds import LEAST_PROBABILITY, MOST_CANDIDATES, Step, levels_of

Mask = NDArray[np.bool_]

_LARGEST_VOCABULARY = 300_000
_USUAL_LOGIT = 20  # It only shapes the best guess.
_SLACK = 1e-4
_STEPS_AT_ONCE = 256


class ServerOdds(NamedTuple):
    """One reply's odds.

    Attributes:
        steps: What its record keeps.
        chances: The same as arrays.
        head: The odds of the same rows, given that one came which every usual truncation keeps and
            no penalty touches. They are known almost exactly, so they show a fault soonest.
    """

    steps: list[Step]
    chances: Chances
    head: Chances


def odds_of(candidates: Candidates, drawn_texts: Sequence[str], sampler: Sampler) -> ServerOdds:
    """The odds of at least one step, given the text of the token that each one drew."""
    starts = range(0, len(candidates.drawn), _STEPS_AT_ONCE)
    parts = (slice(start, start + _STEPS_AT_ONCE) for start in starts)
    found = [_Ratios(candidates.part(it), sampler).odds(drawn_texts[it]) for it in parts]
    steps = [step for own, _ in found for step in own]
    head = Chances._make(map(np.concatenate, zip(*(own for _, own in found), strict=True)))
    return ServerOdds(steps, Chances.of(steps), head)


class _Ratios:
    """``least[step, i, j]`` is the least that ``log(j's probability / i's)`` is after penalties."""

    def __init__(self, candidates: Candidates, sampler: Sampler) -> None:
        self._candidates, self._sampler = candidates, sampler
        logprobs, error = candidates.logprobs, sampler.rounding
        self._real = logprobs > MIN_LOGPROB
        # Each at its highest and at its lowest, and the most that any unlisted token has.
        self._high = logprobs + error
        self._low = np.where(self._real, logprobs - error - candidates.drops, -1e4)
        self._unlisted = (1 - (np.exp(logprobs - error) * self._real).sum(1)).clip(1e-12)
        is_full = self._real[:, -1]
        self._last = np.log(self._unlisted)
        self._last[is_full] = np.minimum(self._last, self._high[:, -1])[is_full]

        least = (self._low[:, None, :] - self._high[:, :, None]).astype(np.float32)
        if candidates.repeated.any():
            # The penalty is one rising function of the logit, with a slope from 1 / r to r.
            step, i, j = (candidates.repeated[:, :, None] & candidates.repeated[:, None]).nonzero()
            gap, slope = logprobs[step, j] - logprobs[step, i] - 2 * error, sampler.repetition
            least[step, i, j] = np.minimum(gap / slope, gap * slope) - candidates.additive[step, j]
        self._others = ~np.eye(logprobs.shape[1], dtype=np.bool_)
        self._least = np.where(self._others, least, -1e4)
        self._above, self._most = self._least > 0, -least.transpose(0, 2, 1)
        low, high = sampler.powers
        self._tempered = _exp(
            self._least * np.where(self._above, np.float32(low), np.float32(high))
        )
        self._sure = self._survives(sampler.tightest)

    def odds(self, drawn_texts: Sequence[str]) -> tuple[list[Step], Chances]:
        """The steps, each with its likeliest candidates and a row for the rest, and their head."""
        candidates, sampler = self._candidates, self._sampler
        possible = self._may_survive(sampler.loosest)
        counted = self._above | self._sure[:, None, :]
        others = (self._tempered * counted).sum(2, dtype=np.float64)
        ceilings = possible / (1 + np.maximum(others, self._in_nucleus()))
        tail = self._tail(sampler.powers[0], sampler.loosest) * (
            possible[:, -1] | candidates.repeated[:, -1] | ~self._real[:, -1]
        )

        drops = candidates.additive + (candidates.drops > candidates.additive) * (
            _USUAL_LOGIT * (1 - 1 / min(sampler.repetition, 1.1))
        )
        guess = np.exp(sampler.powers[0] * _from_top(candidates.logprobs - drops)) * possible
        guess /= guess.sum(1, keepdims=True) * (1 + np.minimum(tail, self._unlisted / 2))[:, None]
        order = np.argsort(-guess, axis=1, kind="stable")[:, :MOST_CANDIDATES]
        guess, ceilings = (np.take_along_axis(it, order, 1) for it in (guess, ceilings))
        is_kept = guess >= LEAST_PROBABILITY
        kept = np.zeros_like(possible)
        np.put_along_axis(kept, order, is_kept, 1)

        counts, every = is_kept.sum(1), np.arange(len(order))
        rows = np.zeros((2, len(order), ROWS))
        rows[:, :, : order.shape[1]] = guess, ceilings
        rows[0, every, counts] = (1 - (guess * is_kept).sum(1)).clip(0)
        rows[1, every, counts] = self._rest(kept, possible, tail)
        levels = levels_of(np.minimum(rows[0], rows[1])), levels_of(rows[1] * (1 + _SLACK))
        came = (order == candidates.drawn[:, None]) & is_kept
        drawn = np.where(came.any(1), came.argmax(1), counts)
        columns = (it.tolist() for it in (order, counts, drawn, *levels))
        steps = [
            Step(
                text,
                tuple(map(texts.__getitem__, places[:count])),
                bytes(likely[: count + 1]),
                row,
                bytes(most[: count + 1]),
            )
            for text, texts, places, count, row, likely, most in zip(
                drawn_texts, candidates.texts, *columns, strict=False
            )
        ]
        return steps, self._head(order, kept, drawn)

    def _head(self, order: NDArray[np.intp], kept: Mask, drawn: NDArray[np.intp]) -> Chances:
        candidates, sampler = self._candidates, self._sampler
        sure = self._sure if sampler.usual == sampler.tightest else self._survives(sampler.usual)
        head = sure & kept & (candidates.drops == 0)
        likely = head * np.exp(sampler.powers[0] * _from_top(candidates.logprobs))
        likely /= likely.sum(1, keepdims=True).clip(1e-300)
        ceilings = head * (1 + _SLACK) / (1 + _summed(self._tempered, head))
        rows = np.zeros((2, len(order), ROWS))
        rows[:, :, : order.shape[1]] = [
            np.take_along_axis(it, order, 1) for it in (likely, ceilings)
        ]
        return Chances(rows[0], rows[1], drawn)

    def _in_nucleus(self) -> Grid | float:
        """A second lower limit on the other survivors' ratios to a candidate that has no penalty.

        Penalised tokens may weigh nothing, or push other tokens out of the top-p, but not both.
        Whichever token is the first to go, those before it must make up the top-p between them.
        """
        sampler, cut = self._sampler, self._sampler.tightest
        is_plain = not cut.min_p and cut.top_k >= sampler.listed and sampler.cut_powers == (1, 1)
        if not (sampler.penalises and cut.top_p < 1 and is_plain and sampler.powers[0] >= 1):
            return 0.0
        untouched = (self._candidates.drops == 0) & self._real
        low, high = (np.exp(logs) * untouched for logs in (self._low, self._high))
        behind = low[:, ::-1].cumsum(1)[:, ::-1]
        lacking = (behind * cut.top_p / (1 - cut.top_p + _SLACK) - high.cumsum(1) + high).clip(0)
        ratios = self._tempered * untouched[:, None, :]
        # ``[step, i, first to go]``. Each token that makes up the lack is likelier than that one.
        totals = ratios.cumsum(2) + ratios * (lacking / (high + 1e-30) - 1)[:, None, :]
        may_go = np.triu(self._others) & untouched[:, None, :]
        least = np.minimum(np.where(may_go, totals, np.inf).min(2), ratios.sum(2))
        is_tied = (np.tril(self._others) & ~self._above & untouched[:, None, :]).any(2)
        return np.asarray(least * (untouched & ~is_tied))

    def _survives(self, cut: Truncation) -> Mask:
        """Which candidates a truncation is sure to keep."""
        if cut == Truncation():
            return self._real
        power, ahead = np.float32(self._sampler.cut_powers[1]), (self._most >= 0) & self._others
        ahead &= self._real[:, None, :]
        sure = (ahead.sum(2) < cut.top_k) & (self._low > self._last[:, None])
        if cut.top_p < 1:
            before = (_exp(power * self._most) * ahead).sum(2)
            after = 1 + (_exp(power * self._least) * (~ahead & sure[:, None, :])).sum(2)
            sure &= before / (before + after) < cut.top_p - _SLACK
        if cut.min_p > 0:
            sure &= power * (self._most * ahead).max(2) < -math.log(cut.min_p) - _SLACK
        return np.asarray(sure)

    def _may_survive(self, cut: Truncation) -> Mask:
        """Which candidates a truncation is not sure to remove."""
        if cut == Truncation():
            return self._real
        power, above = np.float32(self._sampler.cut_powers[0]), self._above
        possible = (above.sum(2) < cut.top_k) & self._real
        if cut.top_p < 1:
            before = (_exp(power * self._least) * above).sum(2)
            behind = ~above & self._others & possible[:, None, :]
            after = 1 + (_exp(power * self._most.clip(None, 0)) * behind).sum(2)
            # Unlisted tokens are at most as likely as the candidate, or they would be before it.
            tail = self._tail(float(power), cut)[:, None]
            after += tail * _exp(power * (self._high[:, :1] - self._low))
            possible &= before / (before + after) <= cut.top_p + _SLACK
        if cut.min_p > 0:
            possible &= power * self._least.max(2) <= -math.log(cut.min_p) + _SLACK
        return np.asarray(possible)

    def _tail(self, power: float, cut: Truncation) -> Grid:
        """``[steps]``: the most that unlisted tokens can weigh, as a multiple of the first's."""
        sure_to_lead = (self._low > self._last[:, None]).sum(1)
        count = (min(cut.top_k, _LARGEST_VOCABULARY) - sure_to_lead).clip(0)
        each = np.exp(self._last)
        if power < 1:  # They weigh most if they are many and alike, and otherwise if they are few.
            each = np.minimum(each, self._unlisted / count.clip(1))
        count = np.minimum(count, self._unlisted / each)
        return np.asarray(
            count * np.exp(power * (np.log(each) - self._high[:, 0]).clip(None, 50 / power))
        )

    def _rest(self, kept: Mask, possible: Mask, tail: Grid) -> Grid:
        """``[steps]``: the ceiling of all tokens that are not kept, together."""
        low, high = self._sampler.powers
        others, top = possible & ~kept, self._high[:, :1]
        weight = (np.exp(low * (self._high - top)) * others).sum(1) + tail
        best = np.maximum(np.where(others, self._high, -np.inf).max(1), self._last)
        counted = kept & (self._sure | (self._low > best[:, None]))
        against = (np.exp(high * (self._low - top)) * counted).sum(1)
        return np.asarray(weight / (weight + against + 1e-300))


def _exp(logs: NDArray[np.floating]) -> NDArray[np.floating]:
    """Beyond these limits nothing changes but the speed, and nothing overflows."""
    return np.asarray(np.exp(logs.clip(-40, 40)))


def _summed(ratios: NDArray[np.floating], counted: Mask) -> Grid:
    """``[steps, i]``: over the ``counted`` ones of ``[steps, j]``."""
    return np.asarray((ratios @ counted[:, :, None].astype(ratios.dtype))[:, :, 0], np.float64)


def _from_top(logprobs: Grid) -> Grid:
    return np.asarray(logprobs - logprobs.max(1, keepdims=True))
