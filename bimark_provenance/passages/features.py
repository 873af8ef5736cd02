"""The features of every candidate of every step, which are the bettors' input.

A step's rows depend on the found text, on its own candidates and on the earlier steps. They never
depend on which candidate was drawn. The bound rests on that, and on nothing else in this file.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bimark_provenance.passages.beliefs import Beliefs, Floats, follow
from bimark_provenance.passages.ceilings import Chances
from bimark_provenance.passages.letters import FoldedToken, Letters
from bimark_provenance.passages.odds import Step, limits

SENTENCE_ENDS = tuple(".!?:。\n")

_DECAY_RATES = (0.0, 0.6, 0.9, 0.98)


@dataclass(frozen=True, repr=False)
class FeatureTable:
    """A reply's candidates, with one more row in each step for all other tokens together.

    Attributes:
        features: ``[rows, features]``.
        low: ``[rows]``: the least that each row's probability can be.
        high: The most that it can be.
        first: ``[steps]``: each step's first row.
        drawn: ``[steps]``: the row of the token that came.
        at_line: ``[steps + 1]``: the belief, before each step, that a line of the text has ended.
        chances: Set if ``low`` and ``high`` are only a best guess, which no bound may rest on.
    """

    features: Floats
    low: NDArray[np.float64]
    high: NDArray[np.float64]
    first: NDArray[np.intp]
    drawn: NDArray[np.intp]
    at_line: Floats
    chances: Chances | None = None

    @property
    def step_of(self) -> NDArray[np.intp]:
        """``[rows]``: the step that each belongs to."""
        return np.repeat(np.arange(len(self.first)), np.diff(self.first, append=len(self.low)))

    def assisted(self, scores: Floats) -> Floats:
        """The features, with more from an assist's ``rewrite_scores``."""
        informed, plain = scores.clip(-20).T
        gain, step = informed - plain, self.step_of
        above_odds = informed - np.log(self.high)
        centred = [v - np.add.reduceat(v * self.high, self.first)[step] for v in (gain, above_odds)]
        history = _moving_averages(np.stack([gain, informed], 1)[self.drawn].clip(-6, 6))
        columns = [self.features, informed / 4, plain / 4, gain / 2, np.exp(informed)]
        added = [*(value / 2 for value in centred), history[step] / 2]
        return np.column_stack([*columns, *added]).astype(np.float32)


def feature_table(steps: Sequence[Step], text: Letters) -> FeatureTable:
    """The features of a reply against a text. The reply must have at least one step."""
    names = [name for step in steps for name in (*step.candidates, None)]
    tokens = [FoldedToken.of(name or "") for name in names]
    sizes = np.array([len(step.levels) for step in steps])
    first, step_of = sizes.cumsum() - sizes, np.repeat(np.arange(len(steps)), sizes)
    drawn = first + [step.drawn for step in steps]
    low, high = limits(np.frombuffer(b"".join(step.levels for step in steps), np.uint8))

    places = [text.places(token) for token in tokens]
    counts = np.array([len(place.starts) for place in places])
    cuts = np.append((counts.cumsum() - counts)[first], counts.sum()).tolist()
    written = [FoldedToken.of(step.text) for step in steps]
    beliefs = follow(text, written, np.concatenate([place.starts for place in places]), cuts)
    whole = np.concatenate([place.whole for place in places])
    owner = np.repeat(np.arange(len(names)), counts)
    as_whole = _sums_by_row(beliefs, owner, whole, len(names))
    as_part = _sums_by_row(beliefs, owner, ~whole, len(names))
    at, present = as_whole[0] + as_part[0], np.minimum(1, as_whole[1] + 0.5 * as_part[1])

    seen, before = Counter[str](), []
    for start, size, token in zip(first.tolist(), sizes.tolist(), written, strict=True):
        before += [seen[candidate.letters] for candidate in tokens[start : start + size]]
        seen[token.letters] += bool(token.letters)
    outcomes = np.stack([np.minimum(1, at[drawn]), [text.contains(token) for token in written]], 1)
    outcomes[[not token.letters for token in written]] = np.nan
    best = np.maximum.reduceat(at, first)
    of_step: list[ArrayLike] = [
        _moving_averages(outcomes - 0.5),
        *(values[:-1] for values in (beliefs.placed, beliefs.at_edge, beliefs.at_line)),
        _log(best),
        _log((beliefs.placed[:-1] - best).clip(0)),
        *(np.add.reduceat(values * high, first) for values in (present, np.minimum(1, at))),
        np.log1p(np.arange(len(steps))) / 3,
        np.full(len(steps), np.log1p(len(text)) / 3 - 2),
        [True, *(step.text.endswith(SENTENCE_ENDS) for step in steps[:-1])],
    ]
    columns = [
        np.array([_token_features(name) for name in names]),
        np.log(high) / 3,
        high,
        np.log1p(before),
        np.clip(as_whole[1] - before, -2, 2) / 2,
        at - best[step_of],
        *(column for group in (as_whole, as_part) for column in _scaled(group)),
        np.column_stack(of_step)[step_of],
    ]
    features = np.column_stack(columns).astype(np.float32)
    chances = Chances.of(steps) if steps[0].ceilings else None
    return FeatureTable(features, low, high, first, drawn, beliefs.at_line, chances)


def _sums_by_row(
    beliefs: Beliefs, owner: NDArray[np.intp], which: NDArray[np.bool_], rows: int
) -> list[NDArray[np.float64]]:
    """Sum each row's beliefs over ``which`` of its places. ``owner`` has each place's row."""
    free, owner = 1 - beliefs.used, owner[which]
    nearby = (belief * free for belief in (beliefs.before, beliefs.after, beliefs.around))
    terms = [beliefs.at, np.ones_like(free), free, beliefs.skipping, *nearby, beliefs.around]
    longest = np.zeros(rows)
    np.maximum.at(longest, owner, beliefs.run[which])
    sums = (np.bincount(owner, term[which], rows).astype(np.float64) for term in terms)
    return [*sums, longest]


def _scaled(group: Sequence[NDArray[np.float64]]) -> list[NDArray[np.float64]]:
    at, count, free, *beliefs, run = group
    anywhere, unused = np.minimum(1, count), np.minimum(1, free)
    counts = [anywhere, unused, np.log1p(count) / 2, np.log1p(run) / 2]
    return [at, *counts, *map(_log, (at, *beliefs))]


def _log(belief: NDArray[np.floating]) -> NDArray[np.float64]:
    return np.asarray(np.log1p(belief / 0.003) / 4, dtype=np.float64)


def _moving_averages(outcomes: NDArray[np.floating]) -> NDArray[np.float64]:
    """For each step, averages of the outcomes before it. A row of NaN is skipped."""
    decay = np.repeat(_DECAY_RATES, outcomes.shape[1])
    increments = np.tile(outcomes, len(_DECAY_RATES)) * (1 - decay)
    averages = np.zeros(increments.shape)
    for step, known in enumerate(np.isfinite(outcomes[:-1, 0]).tolist()):
        averages[step + 1] = averages[step] * decay + increments[step] if known else averages[step]
    return averages


@lru_cache(maxsize=1 << 15)
def _token_features(name: str | None) -> tuple[float, ...]:
    letters, bare = FoldedToken.of(name or "").letters, (name or "").strip()
    return (
        name is None,
        name == "",
        "\n" in (name or ""),
        bool(name) and not letters,
        (name or "")[:1] == " ",
        letters.isalpha(),
        letters.isdigit(),
        bare[:1].isupper(),
        bare == ",",
        bare.endswith(SENTENCE_ENDS),
        min(len(letters), 12) / 6,
        0 < len(letters) < 4,
    )
