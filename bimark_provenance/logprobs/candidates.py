"""Lay a reply's listed candidates out as arrays, with what a penalty may have done to each.

Only the row that was drawn may depend on which token came. Some servers list that token in place
of their last candidate, so the last one is never used.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.logprobs.sampler import Sampler
from bimark_provenance.logprobs.tokens import MIN_LOGPROB, ListedToken
from bimark_provenance.passages.odds import REPLACEMENT_CHAR

#: A repetition penalty acts on logits, which no server shows. So it may take off any amount.
ANY_DROP = 200.0

_LOGPROB_TOLERANCE = 0.02
_TURN_STARTS = re.compile(r"(?:^|(?<=[\n>\]}]))(?=(\S{1,32}))")
_UNKNOWN_COUNT = 1000
# The server may count a few tokens that it does not list.
_UNLISTED_TOKENS = 4


class Candidates(NamedTuple):
    """Each array is ``[steps, candidates]``, likeliest first.

    Attributes:
        texts: Each step's candidates.
        logprobs: As they were listed. A step that lists fewer has ``MIN_LOGPROB`` for the rest.
        drawn: ``[steps]``: the candidate that came, or -1.
        drops: The most that penalties may have taken off each logprob.
        additive: The part of that which is not the repetition penalty's.
        repeated: Whether the repetition penalty, if there was one, was surely applied.
    """

    texts: Sequence[Sequence[str]]
    logprobs: NDArray[np.float64]
    drawn: NDArray[np.intp]
    drops: NDArray[np.float64]
    additive: NDArray[np.float64]
    repeated: NDArray[np.bool_]

    def part(self, steps: slice) -> Candidates:
        """Only some of the steps."""
        return Candidates._make(values[steps] for values in self)


def candidates_of(
    tokens: Sequence[ListedToken], answer: range, sampler: Sampler, prompt: str | None
) -> Candidates:
    """Those of the ``answer``'s steps, up to the first that the server did not list properly.

    A step that is missing might have lost a bet, so nothing after it can be used.

    Args:
        tokens: All that the server listed.
        answer: Which of them spell the reply.
        sampler: What they were drawn with.
        prompt: All text that came before them, or None if some of it is not known.
    """
    width, texts, rows, drawn = max(1, sampler.listed - 1), [], [], []
    for token in tokens[answer.start : answer.stop]:
        values, names = _likeliest(token, width)
        place = _place_of(token, names, values)
        if not values or (place < 0 and token.logprob > values[-1] + _LOGPROB_TOLERANCE):
            break
        texts.append(names)
        rows.append(values + [MIN_LOGPROB] * (width - len(values)))
        drawn.append(place)
    logprobs = np.array(rows, np.float64).reshape(-1, width).clip(MIN_LOGPROB)
    total = np.exp(logprobs - sampler.rounding).sum(1)
    [wrong] = (~(total <= 1.01) | (logprobs[:, 0] <= MIN_LOGPROB)).nonzero()
    count = min(wrong, default=len(rows))

    repeats, repeated = np.zeros(logprobs.shape), np.zeros(logprobs.shape, np.bool_)
    if sampler.penalises and rows:
        written = [token.text for token in tokens[: answer.start + len(rows)]]
        listed = [names + [""] * (width - len(names)) for names in texts]
        repeats, repeated = _repeats(written, listed, sampler.window, prompt)
    additive = (sampler.presence * (repeats > 0) + sampler.frequency * repeats).clip(0, ANY_DROP)
    drops = np.where(repeats > 0, ANY_DROP, 0.0) if sampler.repetition > 1 else additive
    repeated &= 1 < sampler.repetition < math.inf
    found = Candidates(texts, logprobs, np.array(drawn, np.intp), drops, additive, repeated)
    return found.part(slice(count))


def _likeliest(token: ListedToken, width: int) -> tuple[list[float], list[str]]:
    """A server may list the drawn token before its equals, or in place of one of them."""
    values, names = token.logprobs, token.texts
    if values != sorted(set(values), reverse=True):
        ranked = sorted(zip(values, names, strict=True), reverse=True)
        values, names = [value for value, _ in ranked], [name for _, name in ranked]
        if len(values) > width and values[0] > values[width]:
            width = values.index(values[width])
    return values[:width], names[:width]


def _place_of(token: ListedToken, texts: Sequence[str], logprobs: Sequence[float]) -> int:
    """Two tokens may have the same text, so the logprob has to agree too."""
    for place, text in enumerate(texts):
        if text == token.text and abs(logprobs[place] - token.logprob) <= _LOGPROB_TOLERANCE:
            return place if token.logprob > MIN_LOGPROB else -1
    return -1


def _repeats(
    written: Sequence[str], candidates: Sequence[Sequence[str]], window: float, prompt: str | None
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """How often each candidate of the last steps may be in the window, and whether it surely is."""
    texts = list(chain(written, *candidates))
    numbers = {text: number for number, text in enumerate(dict.fromkeys(texts))}
    every, count = np.fromiter(map(numbers.__getitem__, texts), np.int64), len(written)
    listed, steps = every[count:].reshape(len(candidates), -1), np.arange(count)[-len(candidates) :]
    # With each text's steps in a row, the number between two steps is a difference of places.
    ordered, own = np.sort(every[:count] * count + np.arange(count)), listed * count

    def within(tokens: float) -> NDArray[np.intp]:
        oldest = (steps - max(0, min(tokens, count))).clip(0).astype(np.int64)
        before, since = (ordered.searchsorted(own + it[:, None]) for it in (steps, oldest))
        return before - since

    names, in_prompt = list(numbers), np.zeros(len(numbers))
    # Only such a text says which token it is.
    is_whole = np.array([bool(text) and REPLACEMENT_CHAR not in text for text in names])
    early = np.unique(listed[steps < window])
    in_prompt[early] = _in_prompt([names[number] for number in early.tolist()], prompt)
    repeats = within(window) + in_prompt[listed] * (steps < window)[:, None]
    return repeats, (within(window - _UNLISTED_TOKENS) > 0) & is_whole[listed]


def _in_prompt(texts: Sequence[str], prompt: str | None) -> list[int]:
    """The most times that each token can be in the prompt."""
    if prompt is None:
        return [_UNKNOWN_COUNT] * len(texts)
    # A tokenizer may put a space before the first word of a turn.
    starts = _TURN_STARTS.findall(prompt)
    known = "\n ".join([prompt, *starts])
    return [
        _UNKNOWN_COUNT if text.isspace() or REPLACEMENT_CHAR in text else known.count(text)
        for text in texts
    ]
