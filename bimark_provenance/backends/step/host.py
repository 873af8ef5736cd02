"""Shape, mark and sample rows of logits on the host. It needs numpy and no torch."""

from __future__ import annotations

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.backends.step.candidates import Candidates
from bimark_provenance.backends.step.shaping import Shaping
from bimark_provenance.passages.codes import Codes
from bimark_provenance.passages.draws import encode_draw, encode_vocabulary_draw
from bimark_provenance.passages.odds import Likely, TokenOdds, encode_odds
from bimark_provenance.watermark import Marker, Prf
from bimark_provenance.watermark.reweight import Floats, reweight, reweight_runs, run_groups
from bimark_provenance.watermark.vocabulary import Groups, pick

# Rows of few tokens are marked quicker as one array, once there are enough to share its calls.
_MOST_TOKENS_TOGETHER = 128
_FEWEST_ROWS_TOGETHER = 4


class Drawn(NamedTuple):
    """A token that was sampled here, with its draw, and its odds if they were asked for."""

    token: int
    draw: int
    odds: TokenOdds | None = None


class RowCoins(NamedTuple):
    """What marks one row at one step: its key's functions, and a coin for each layer."""

    prf: Prf
    coins: list[int]


class HostChoice(NamedTuple):
    """A row's candidates and their weights.

    Attributes:
        candidates: The row's survivors, or all of it.
        before: The weight of each before the mark.
        after: The weights after it, or None if the row is not marked.
        left: Which candidates ``after`` is for, if not all. The mark has left the others no weight.
    """

    candidates: Candidates
    before: Floats
    after: Floats | None = None
    left: NDArray[np.intp] | None = None

    @classmethod
    def of(cls, candidates: Candidates) -> HostChoice | None:
        """The unmarked choice, or None if the logits hold no distribution."""
        if not math.isfinite(top := candidates.logits.max(initial=-np.inf)):
            return None
        shifted = candidates.logits - top
        return cls(candidates, np.exp(shifted, out=np.empty(len(shifted))))

    def draw(self, uniform: float, codes: Codes, with_odds: bool = False) -> Drawn:
        """Sample with a number that is above 0 and at most 1."""
        chosen = pick(self.before if self.after is None else self.after, uniform)
        if self.left is not None:
            chosen = self.left.item(chosen)
        if (tokens := self.candidates.tokens) is None:
            likely = Likely.among(self.before)
            odds = encode_odds(self.before, None, likely) if with_odds else None
            return Drawn(chosen, encode_vocabulary_draw(self.before, codes, chosen, likely), odds)
        odds = encode_odds(self.before, tokens) if with_odds else None
        return Drawn(tokens.item(chosen), encode_draw(self.before, codes[tokens], chosen), odds)

    def marked(self) -> Candidates:
        """The logits after the mark, with their columns."""
        if self.after is None:
            return self.candidates
        with np.errstate(divide="ignore"):
            logits = np.log(self.after.astype(np.float32))
        return Candidates(logits, self.candidates.columns if self.left is None else self.left)


def draw_rows(
    logits: NDArray[np.float32],
    markers: Sequence[Marker | None],
    completions: Sequence[Sequence[int]],
    *,
    shapings: Sequence[Shaping],
    codes: Codes,
    seeds: Sequence[int],
    with_odds: bool = False,
    on_unmarkable: Callable[[int], None] = lambda row: None,
) -> dict[int, Drawn]:
    """Apply each row's temperature and truncation, mark it, sample it and note the draw.

    Args:
        logits: ``[rows, vocabulary]`` after penalties and any grammar. It is not modified.
        markers: One per row, or None for a row to pass over.
        completions: The tokens that each row has generated so far, without its prompt. A step
            takes constant time if each is the list of the step before, with its new token added.
        shapings: One per row.
        codes: The code of each token in the vocabulary.
        seeds: One per row, which no other reply has.
        with_odds: Whether to note each step's odds too.
        on_unmarkable: Gets each row that has a marker but no distribution, as with NaN.

    Returns:
        By row, without those that have no marker or went to ``on_unmarkable``.
    """
    row_coins = toss_coins(markers, completions)
    rows = ((row, shapings[row].keep(logits[row])) for row in row_coins)
    return {
        row: choice.draw(uniform_at(seeds[row], len(completions[row])), codes, with_odds)
        for row, choice in mark_candidates(rows, row_coins, on_unmarkable)
    }


def toss_coins(
    markers: Sequence[Marker | None], completions: Sequence[Sequence[int]]
) -> dict[int, RowCoins | None]:
    """For each row that has a marker, its coins, or None if this step is to be left unmarked."""
    row_coins: dict[int, RowCoins | None] = {}
    for row, (marker, completion) in enumerate(zip(markers, completions, strict=True)):
        if marker is None:
            continue
        prf, context = marker.prf, marker.follow(completion)
        row_coins[row] = (
            None if context is None else RowCoins(prf, prf.coins(context, marker.message))
        )
    return row_coins


def mark_candidates(
    rows: Iterable[tuple[int, Candidates]],
    row_coins: Mapping[int, RowCoins | None],
    on_unmarkable: Callable[[int], None],
) -> Iterator[tuple[int, HostChoice]]:
    """The choice of each row that has a distribution, in any order.

    A long row is handed on before the next is read, so that it is used while it is in the cache.
    """
    short: dict[Prf, list[_Survivors]] = defaultdict(list)
    for row, candidates in rows:
        if (choice := HostChoice.of(candidates)) is None:
            on_unmarkable(row)
        elif (keyed := row_coins[row]) is None or len(choice.before) == 1:
            yield row, choice
        elif candidates.tokens is None:
            groups = Groups.of(keyed.prf, len(choice.before))
            left, after = groups.reweight(choice.before, keyed.coins, keyed.prf.profile.delta)
            yield row, HostChoice(candidates, choice.before, after, left)
        elif len(candidates.tokens) > _MOST_TOKENS_TOGETHER:
            yield _mark_alone(keyed.prf, _Survivors(row, choice, candidates.tokens, keyed.coins))
        else:
            short[keyed.prf].append(_Survivors(row, choice, candidates.tokens, keyed.coins))
    for prf, waiting in short.items():
        if len(waiting) < _FEWEST_ROWS_TOGETHER:
            yield from (_mark_alone(prf, item) for item in waiting)
        else:
            yield from _mark_together(prf, waiting)


def uniform_at(seed: int, position: int) -> float:
    """Above 0 and at most 1. An engine may repeat a step, so it depends on no earlier call."""
    digest = hashlib.sha256(f"{seed} {position}".encode()).digest()
    return ((int.from_bytes(digest[:8]) >> 11) + 1) / 2**53


class _Survivors(NamedTuple):
    """A truncated row that has yet to be marked."""

    row: int
    choice: HostChoice
    tokens: NDArray[np.int64]
    coins: list[int]


def _mark_alone(prf: Prf, survivors: _Survivors) -> tuple[int, HostChoice]:
    runs = run_groups(prf.sides(survivors.tokens), prf.profile.layers)
    after = reweight_runs(survivors.choice.before, runs, survivors.coins, prf.profile.delta)
    return survivors.row, survivors.choice._replace(after=after)


def _mark_together(prf: Prf, waiting: Sequence[_Survivors]) -> Iterator[tuple[int, HostChoice]]:
    shape = (len(waiting), max(len(item.tokens) for item in waiting))
    tokens, weights = np.zeros(shape, dtype=np.int64), np.zeros(shape)
    for slot, survivors in enumerate(waiting):
        tokens[slot, : len(survivors.tokens)] = survivors.tokens
        weights[slot, : len(survivors.tokens)] = survivors.choice.before
    coins = np.array([item.coins for item in waiting], dtype=np.uint8)
    marked = reweight(weights, prf.sides(tokens.ravel()).reshape(shape), coins, prf.profile.delta)
    for survivors, after in zip(waiting, marked, strict=True):
        yield survivors.row, survivors.choice._replace(after=after[: len(survivors.tokens)])
