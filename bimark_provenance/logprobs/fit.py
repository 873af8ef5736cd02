"""Test whether tokens were drawn within the ceilings that were worked out for them.

Each test is a bettor that believes the server is off in one way. If the ceilings hold, none can be
expected to win, so its winnings in bits are evidence however long the test goes on.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.logprobs.odds import Mask, ServerOdds
from bimark_provenance.logprobs.tokens import is_control
from bimark_provenance.passages.ceilings import ROWS, Chances, Grid
from bimark_provenance.passages.odds import Step

_HOTTER, _COLDER = (0.5, 0.85), (1.2, 1.6, 4.0)
_CUT_FROM_ROW, _CUT_FROM_MASS = (2, 4), (0.7, 0.87)
_PENALTIES = (0.25, 0.7)
_TEMPERATURES = ["hotter"] * len(_HOTTER) + ["colder"] * len(_COLDER)

#: How many tokens a watermark may be keyed on. 0 stands for all of the reply so far.
_CONTEXT_LENGTHS = (1, 3, 0)
#: How many expected draws it takes to move each bettor.
_PRIOR_COUNTS = (0.1, 0.6, 3.0)
_MAX_COUNTS = 200_000

_REPEAT_BETTORS = len(_CONTEXT_LENGTHS) * len(_PRIOR_COUNTS)

#: What each test looks for. Records keep their results in this order.
TESTS = np.array(
    [
        *_TEMPERATURES,
        *["truncated"] * (len(_CUT_FROM_ROW) + len(_CUT_FROM_MASS)),
        *["penalised"] * len(_PENALTIES),
        *_TEMPERATURES,
        *["repeats"] * (2 * _REPEAT_BETTORS),
    ]
)


class Repeats:
    """Bettors that stake on replies repeating each other more than their odds allow.

    A fixed seed, a cache and a server's own watermark all leave each reply's odds right. They show
    only in that the same context gets the same token again. So this counts how often each token
    followed each context, by a hash that no other process has.
    """

    def __init__(self) -> None:
        #: How often it came, and as the imaginary part how often it was expected to.
        self._counts: dict[int, complex] = {}

    def weights(self, steps: Sequence[Step], chances: Chances, places: Sequence[int]) -> Grid:
        """``[bettors, places, rows]``, for the steps at some places, which are then remembered."""
        if len(counts := self._counts) > _MAX_COUNTS:
            counts = self._counts = {}
        written, known = tuple(step.text for step in steps), []
        increments = 1j * chances.likely + (np.arange(ROWS) == chances.drawn[:, None])
        for at in places:
            rows = list(zip(map(hash, steps[at].candidates), increments[at].tolist(), strict=False))
            for length in _CONTEXT_LENGTHS:
                context = hash((length, written[max(0, at - length) if length else 0 : at]))
                for candidate, increment in rows:
                    known.append(before := counts.get(key := context ^ candidate, 0j))
                    counts[key] = before + increment
                known += [0j] * (ROWS - len(rows))
        grid = np.array(known, np.complex128).reshape(-1, len(_CONTEXT_LENGTHS), ROWS)
        came, expected = grid.real.swapaxes(0, 1), grid.imag.swapaxes(0, 1)
        return np.concatenate([(came + prior) / (expected + prior) for prior in _PRIOR_COUNTS])


def always_listed(steps: Sequence[Step], stops: Sequence[str] = ()) -> Mask:
    """The steps that would have been listed whatever came.

    A server leaves out the step that ends a reply, and those of a stop string. Counting the others
    like them would make every token but those look too frequent.
    """
    starts = tuple(stop[:end] for stop in stops for end in range(1, len(stop)))
    ends = {
        text
        for text in {text for step in steps for text in step.candidates}
        if is_control(text) or text.endswith(starts) or any(map(text.__contains__, stops))
    }
    tested, written, reach = [], "", max(map(len, stops), default=1)
    for step in steps:
        tested.append(ends.isdisjoint(step.candidates) and not written.endswith(starts))
        written = (written + step.text)[-reach:]
    return np.array(tested, np.bool_)


def winnings(
    odds: ServerOdds, repeats: Repeats, stops: Sequence[str] = (), max_steps: int | None = None
) -> Grid:
    """``[tests]``: the bits that each wins on one reply. Repeats are sought in ``max_steps``."""
    steps, chances, head = odds
    tested = always_listed(steps, stops)
    has_choice = tested & (chances.likely[:, 0] < 0.99)
    drawn_odds = head.likely[np.arange(len(steps)), head.drawn]
    in_head = has_choice & (drawn_odds > 0) & (drawn_odds < 1)
    whole = chances.where(tested)
    ahead, seen = whole.likely.cumsum(1) - whole.likely, _seen(steps)[tested]
    favoured = [
        *(np.broadcast_to(np.arange(ROWS) < row, ahead.shape) for row in _CUT_FROM_ROW),
        *(ahead < mass for mass in _CUT_FROM_MASS),
    ]
    weights = [
        *_tempering(whole),
        *(np.where(rows, 1.0, 0.1) for rows in favoured),
        *(np.where(seen, penalty, 1.0) for penalty in _PENALTIES),
    ]
    early = has_choice & (np.arange(len(steps)) < (max_steps or len(steps)))
    repeat_weights = repeats.weights(steps, chances, np.flatnonzero(early).tolist())
    factors = [
        whole.factors(np.stack(weights)),
        head.where(in_head).factors(np.stack(_tempering(head.where(in_head)))),
        chances.where(early).factors(repeat_weights),
        head.where(early & in_head).factors(repeat_weights[:, in_head[early]]),
    ]
    return np.concatenate([np.log2(group).sum(1) for group in factors])


def _tempering(chances: Chances) -> list[Grid]:
    relative = (chances.likely / chances.likely.max(1, keepdims=True)).clip(1e-6)
    return [(relative ** (power - 1)).clip(0.02) for power in (*_HOTTER, *_COLDER)]


def _seen(steps: Sequence[Step]) -> NDArray[np.bool_]:
    """``[steps, rows]``: whether the reply has had each candidate already."""
    written, places = set[str](), []
    for at, step in enumerate(steps):
        places += [at * ROWS + row for row, text in enumerate(step.candidates) if text in written]
        written.add(step.text)
    seen = np.zeros((len(steps), ROWS), np.bool_)
    seen.flat[places] = True
    return seen
