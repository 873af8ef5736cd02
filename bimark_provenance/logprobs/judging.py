"""Decide from a probe's replies what a server does, and whether its replies can have a bound.

The narrowest hypothesis about the server that the replies bear out is taken, since it leaves the
most evidence. The widest allows for any truncation and any penalty.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from statistics import fmean
from typing import NamedTuple

import numpy as np

from bimark_provenance.base.json_objects import Json
from bimark_provenance.logprobs import fit
from bimark_provenance.logprobs.replies import ListedReply
from bimark_provenance.logprobs.sampler import Behaviour, Order, UnboundedError, sampler_of
from bimark_provenance.logprobs.tokens import MIN_LOGPROB
from bimark_provenance.passages.ceilings import Chances, Grid
from bimark_provenance.passages.odds import Step
from bimark_provenance.recording.server_check import FAILURES, Api, Failure

#: The evidence, in bits, that rules out a narrow hypothesis, that keeps a server from passing, and
#: that also casts doubt on its earlier replies.
DOUBT_BITS, UNCLEAR_BITS, FAILURE_BITS = 5, 8, 18

_MIN_BITS = 200
_ADVICE: dict[Failure, str] = {
    "misfit": "Check that the server honours the temperature, and has no sampler, bias or "
    "watermark of its own.",
    "repeats": "That is what a fixed seed, a cache or the server's own watermark does, and an "
    "outsider would get the same words as your user. Turn it off, and probe again.",
    "unclear": "Probe it again.",
    "cached": "A cache hands one person's reply to another. Turn it off, and probe again.",
    "no-logprobs": "Check the URL and the model's name. A reasoning model may give logprobs only "
    "with its reasoning turned off.",
    "no-randomness": "Check that the server samples at all, and does not use speculative decoding.",
}
_MISFITS = {
    "hotter": "Unlikely tokens came too often, as at a higher temperature.",
    "colder": "The likeliest token came too often, as with greedy decoding, a lower temperature "
    "or very hard truncation.",
    "truncated": "Unlikely tokens came too seldom.",
    "penalised": "Repeated tokens came too seldom.",
}


class Sample(NamedTuple):
    """A request without its logprobs and seed, its reply, and whether a cache said it gave that."""

    request: Json
    reply: ListedReply
    cached: bool

    @property
    def temperature(self) -> float | None:
        """The one that it asked for."""
        temperature: float | None = self.request.get("options", self.request).get("temperature")
        return temperature


@dataclass(frozen=True)
class Judgement:
    """How one API of a server did.

    Attributes:
        explanation: In plain words.
        failure: Why its replies can have no bound, if they cannot.
        behaviour: What it does, if it passed.
        tokens: How many were tested.
    """

    explanation: str
    failure: Failure | None = None
    behaviour: Behaviour | None = None
    tokens: int = 0

    @classmethod
    def of_failure(cls, failure: Failure, detail: str = "", tokens: int = 0) -> Judgement:
        """``detail`` says more of what was seen."""
        sentences = (f"It failed, because {FAILURES[failure]}.", detail, _ADVICE[failure])
        return cls(" ".join(filter(None, sentences)), failure, tokens=tokens)


class _Hypothesis(NamedTuple):
    """A behaviour, with the replies' steps under it and what the tests won against it.

    ``winnings`` is ``[2, tests]``, for the replies at a stated temperature and for the others.
    Summed, a good fit of one kind would pay for a bad fit of the other.
    """

    behaviour: Behaviour
    replies: list[list[Step]]
    winnings: Grid

    def bits(self, *kinds: str) -> float:
        """The evidence of those tests, which share one wealth equally. By default, those of fit."""
        winnings = self.winnings[:, np.isin(fit.TESTS, kinds or list(_MISFITS))]
        winnings = np.concatenate([winnings, winnings.sum(0, keepdims=True)])
        return float(np.logaddexp2.reduce(winnings.ravel())) - math.log2(winnings.size)


def judge(samples: Sequence[Sample], api: Api, base: Behaviour, template: str) -> Judgement:
    """``base`` has what is known without testing."""

    def evaluate(behaviour: Behaviour) -> _Hypothesis:
        replies, repeats, winnings = [], fit.Repeats(), np.zeros((2, len(fit.TESTS)))
        for sample in samples:
            with suppress(UnboundedError):
                sampler = sampler_of(sample.request, api, behaviour)
                odds = sample.reply.odds(sample.reply.text, sample.request, sampler, template)
                winnings[int(sample.temperature is None)] += fit.winnings(odds, repeats)
                replies.append(odds.steps)
        return _Hypothesis(behaviour, replies, winnings)

    if any(sample.cached for sample in samples):
        return Judgement.of_failure("cached")
    chosen = _narrowest(replace(base, tempered=_is_tempered(samples)), evaluate)
    steps = [step for reply in chosen.replies for step in reply]
    if len(chosen.replies) < len(samples) / 2:
        return Judgement.of_failure("no-logprobs", _why_unusable(samples, api, base), len(steps))

    repeated, misfit = chosen.bits("repeats"), chosen.bits()
    if max(repeated, misfit) >= UNCLEAR_BITS:
        # Either fault also shows in the other's tests, though less.
        failure: Failure = "repeats" if repeated > misfit else "misfit"
        seen = "" if failure == "repeats" else f"{_MISFITS[max(_MISFITS, key=chosen.bits)]} "
        exponent = int(max(repeated, misfit) * math.log10(2))
        seen += f"Chance would do that less than once in 10^{exponent} probes."
        if max(repeated, misfit) < FAILURE_BITS:
            failure, seen = "unclear", f"It seems that {FAILURES[failure]}. {seen}"
        return Judgement.of_failure(failure, seen, len(steps))
    chances = Chances.of(steps)
    bits = -np.log2(chances.ceilings[np.arange(len(steps)), chances.drawn])
    if bits[fit.always_listed(steps)].sum() < _MIN_BITS:
        return Judgement.of_failure("no-randomness", tokens=len(steps))
    explanation = f"It passed, on {len(steps):,} tokens. {_behaviour_in_words(chosen.behaviour)}"
    return Judgement(explanation, behaviour=chosen.behaviour, tokens=len(steps))


def _narrowest(base: Behaviour, evaluate: Callable[[Behaviour], _Hypothesis]) -> _Hypothesis:
    """The first hypothesis that fits, or else the widest."""

    def with_any_penalty(behaviour: Behaviour) -> _Hypothesis:
        # Allowing for a penalty blunts every test, so it must not excuse some other fault.
        found = evaluate(behaviour)
        shows_one = found.bits("penalised") >= DOUBT_BITS
        return evaluate(replace(behaviour, penalises=True)) if shows_one else found

    orders: tuple[Order, ...] = ("temperature last", "temperature first") if base.software else ()
    both = (with_any_penalty(replace(base, order=order)) for order in orders)
    if len(fitting := [it for it in both if it.bits() < DOUBT_BITS]) == 1:
        return fitting[0]
    if fitting:
        penalises = any(it.behaviour.penalises for it in fitting)
        return evaluate(replace(base, order="either", penalises=penalises))
    for known in (True, False):
        found = with_any_penalty(replace(base, default_is_known=known))
        if found.bits() < DOUBT_BITS:
            break
    return found


def _is_tempered(samples: Sequence[Sample]) -> bool:
    """Whether the logprobs of a reply's first token lie further apart at a lower temperature."""
    gaps = defaultdict[float, list[float]](list)
    for sample in samples:
        listed = sample.reply.tokens[0].logprobs if sample.reply.tokens else ()
        top = sorted((value for value in listed if value > MIN_LOGPROB), reverse=True)
        if sample.temperature and len(top) > 1:
            gaps[sample.temperature].append(top[0] - top[min(2, len(top) - 1)])
    if len(gaps) < 2:
        return False
    cold, warm = min(gaps), max(gaps)
    return fmean(gaps[cold]) > fmean(gaps[warm]) * math.sqrt(warm / cold)


def _why_unusable(samples: Sequence[Sample], api: Api, base: Behaviour) -> str:
    try:
        sampler_of(samples[0].request, api, base)
    except UnboundedError as error:
        return f"Its settings leave no bound ({error.reason})."
    return "Most replies had none, or their tokens did not spell their text."


def _behaviour_in_words(behaviour: Behaviour) -> str:
    sentences = [
        "It truncates as its settings say."
        if behaviour.order
        else "Its truncation is not known, so any is allowed for."
    ]
    if behaviour.penalises:
        sentences.append(
            "It penalises repeated tokens by an amount that logprobs do not show. Turning that "
            "off would leave more evidence in each reply."
        )
    if not behaviour.default_is_known:
        sentences.append("Its default temperature is not known, so give one in each request.")
    return " ".join(sentences)
