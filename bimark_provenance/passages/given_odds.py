"""Check the odds that a caller supplies, and keep of them what an engine would have kept."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from itertools import accumulate
from numbers import Real
from typing import NamedTuple

from bimark_provenance.errors import InputError
from bimark_provenance.passages.odds import LEAST_PROBABILITY, MOST_CANDIDATES, Step, level

#: For each token of a reply: its text, and the probability of each candidate by its text.
GivenOdds = Iterable[tuple[str, Mapping[str, float]]]

_ROUNDING = 1e-3


class _Candidate(NamedTuple):
    """One candidate of a step, with how many are likelier and what they have together."""

    text: str
    probability: float
    rank: int
    ahead: float


def steps_from(text: str, odds: GivenOdds) -> list[Step]:
    """The steps to keep. No error quotes a token.

    Servers list the drawn token even where they would have left it out, so that being listed gives
    it away. A candidate is therefore kept only within the reach of those that were not drawn.

    Raises:
        InputError: The odds are not probabilities, or their tokens do not spell the text.
    """
    if isinstance(odds, str | bytes | Mapping) or not isinstance(odds, Iterable):
        raise InputError(f"The odds must be a list of pairs, not {type(odds).__name__}.")
    parsed = [_parse_step(number, pair) for number, pair in enumerate(odds, start=1)]
    _check_spelling(text, "".join(token for token, _ in parsed))
    undrawn = [item for token, listed in parsed for item in listed if item.text != token]
    rank = min(MOST_CANDIDATES - 1, max((item.rank for item in undrawn), default=-1))
    least = max(LEAST_PROBABILITY, min((item.probability for item in undrawn), default=1.0))
    ahead = max((item.ahead for item in undrawn), default=0.0)
    if not undrawn and any(
        sum(item.probability for item in row) < 1 - _ROUNDING for _, row in parsed
    ):
        raise InputError(
            "The odds list only the tokens that were drawn. Each step needs its likeliest "
            "candidates, chosen without regard to which one came."
        )

    steps = []
    for token, listed in parsed:
        kept = [i for i in listed if i.rank <= rank and i.probability >= least and i.ahead <= ahead]
        candidates, shares = tuple(i.text for i in kept), [i.probability for i in kept]
        drawn = candidates.index(token) if token in candidates else len(candidates)
        steps.append(Step(token, candidates, bytes(map(level, [*shares, 1 - sum(shares)])), drawn))
    return steps


def _parse_step(number: int, pair: object) -> tuple[str, list[_Candidate]]:
    step = f"Step {number} of the odds"
    match pair:
        case (str(token), Mapping() as given) if all(isinstance(name, str) for name in given):
            pass
        case _:
            raise InputError(f"{step} must be a token's text and a mapping of texts to numbers.")
    for value in given.values():
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
            raise InputError(
                f"{step} holds a value that is not a probability from 0 to 1. If these are "
                "log-probabilities, take the exponential of each."
            )
    total = math.fsum(given.values())
    if total > 1 + _ROUNDING:
        raise InputError(f"{step} has probabilities that sum to {total:.4g}, which is above 1.")
    if given.get(token) == 0 or (token not in given and total >= 1):
        raise InputError(f"{step} leaves no probability for the token that was drawn.")
    shares = {name: float(value) / max(1.0, total) for name, value in given.items() if value}
    names = sorted(shares, key=lambda name: (-shares[name], name))
    aheads = accumulate(map(shares.__getitem__, names), initial=0.0)
    rows = enumerate(zip(names, aheads, strict=False))
    return token, [_Candidate(name, shares[name], rank, ahead) for rank, (name, ahead) in rows]


def _check_spelling(text: str, spelled: str) -> None:
    text, spelled = text.strip(), spelled.strip()
    if spelled != text:
        differing = (at for at, (a, b) in enumerate(zip(text, spelled, strict=False)) if a != b)
        raise InputError(
            "The tokens of the odds do not spell the text. They first differ at character "
            f"{next(differing, min(len(text), len(spelled))) + 1}."
        )
