"""The text as tokens, and the windows of those tokens that a watermark is read from."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.audit.assist import Assist, Choices, LayerAssist, surprise_weights
from bimark_provenance.audit.watermark.schemes import SchemeSearch
from bimark_provenance.text.mapped import MappedText
from bimark_provenance.text.spans import Span
from bimark_provenance.text.tokenizer import StoredTokenizer
from bimark_provenance.watermark import Prf, Profile, Votes
from bimark_provenance.watermark.novelty import novelty_weights
from bimark_provenance.watermark.votes import Ballots

# Window lengths in tokens, each with the longest text that it is worth its cost on.
_WINDOW_LENGTHS = ((64, 1500), (144, None), (384, None))
_ADJOINING_TOKENS = 200
_OUTLINE_MARGIN = 64
_GAP_NATS = 10.0


class TokenizedText:
    """One variant of the text under one tokenizer.

    Attributes:
        surprise: One weight for each token, if a plain ``Assist`` read the text.
        choices: The candidates at each token, if a ``LayerAssist`` read it.
        layer_weights: A weight for each vote, from ``choices``, in the copy that one key reads.
        ballots: Those of each window that has been read, which every key shares.
    """

    def __init__(self, variant: MappedText, tokenizer: StoredTokenizer) -> None:
        encoding = tokenizer.encode(variant.text)
        self.variant = variant
        self.ids: list[int] = encoding.ids
        self.offsets = np.array(encoding.offsets, dtype=np.int64).reshape(-1, 2)
        self.surprise: NDArray[np.float64] | None = None
        self.choices: Choices | None = None
        self.layer_weights: NDArray[np.int64] | None = None
        self.ballots: dict[tuple[Profile, int, int], Ballots] = {}

    def whole(self) -> TextWindow:
        return TextWindow(self, 0, len(self.ids))

    def sliding_windows(self) -> Iterator[TextWindow]:
        """Half-overlapping windows of several lengths."""
        total = len(self.ids)
        for length, longest_text in _WINDOW_LENGTHS:
            if length * 1.25 <= total <= (longest_text or total):
                for start in (*range(0, total - length, length // 2), total - length):
                    yield TextWindow(self, start, start + length)

    def adjoining_windows(self) -> Iterator[TextWindow]:
        """Equal windows, each about as long as a reply, that cover the text once."""
        count = max(1, round(len(self.ids) / _ADJOINING_TOKENS))
        for start, end in pairwise(len(self.ids) * part // count for part in range(count + 1)):
            yield TextWindow(self, start, end)


@dataclass(frozen=True)
class TextWindow:
    """The tokens from ``start`` up to ``end``."""

    tokens: TokenizedText
    start: int
    end: int

    @property
    def span(self) -> Span:
        """Where the window lies in the submitted text."""
        if self.start >= self.end:
            return 0, 0
        offsets = self.tokens.offsets
        return self.tokens.variant.original(offsets[self.start, 0], offsets[self.end - 1, 1])

    def ballots(self, profile: Profile) -> Ballots:
        """Read the window as if a completion began at its first token."""
        tokens, own = self.tokens, slice(self.start, self.end)
        if tokens.layer_weights is not None:
            return Ballots.read(profile, tokens.ids[own], None, tokens.layer_weights[own])
        if (key := (profile, self.start, self.end)) not in tokens.ballots:
            ids, surprise = tokens.ids[own], tokens.surprise
            weights = novelty_weights(ids) if surprise is None else surprise[own]
            tokens.ballots[key] = Ballots.read(profile, ids, weights)
        return tokens.ballots[key]

    def votes(self, prf: Prf) -> Votes:
        return self.ballots(prf.profile).votes(prf)

    def outline(self, prf: Prf, message: int) -> list[Span]:
        """The stretches in and around the window that vote for ``message``, roughly."""
        start = max(0, self.start - _OUTLINE_MARGIN)
        end = min(len(self.tokens.ids), self.end + _OUTLINE_MARGIN)
        votes = TextWindow(self.tokens, start, end).votes(prf)
        scores, weights = votes.token_scores(message), votes.weights.sum(axis=1)
        # Unmarked tokens average 0, so charging each token half of what a marked one earns
        # makes the best run end where the mark does. The rate is guessed, then measured.
        rate = 0.2
        for _ in range(2):
            first, last = _best_run(scores - rate / 2 * weights)
            rate = scores[first:last].sum() / max(1, weights[first:last].sum())
        # A token adds about rate / variance x its gain to the log-odds of being marked.
        per_nat = np.square(votes.weights).sum() / max(1.0, rate * weights.sum())
        gains, outline = scores - rate / 2 * weights, []
        for low, high in _without_gaps(gains, first, last, _GAP_NATS * per_nat):
            # The tokens that seeded a run's first vote are part of the output too.
            lead = max(0, int(votes.positions[low]) - prf.profile.context_tokens)
            tail = int(votes.positions[high - 1]) + 1
            outline.append(TextWindow(self.tokens, start + lead, start + tail).span)
        return outline


class TokenCache:
    """Tokenizes each variant of one text once, and has any assist weigh it once."""

    def __init__(self, assist: Assist | None) -> None:
        self._assist = assist
        self._log_probabilities: dict[str, NDArray[np.float64]] = {}
        self._by_tokenizer: dict[tuple[str, str], TokenizedText] = {}
        self._by_key: dict[tuple[Prf, str], TokenizedText] = {}

    def for_scheme(self, variant: MappedText, scheme: SchemeSearch) -> TokenizedText:
        """A variant as one scheme reads it."""
        tokens = self.for_tokenizer(variant, scheme.tokenizer)
        if tokens.choices is None:
            return tokens
        if (key := (scheme.prf, variant.text)) not in self._by_key:
            weighted = self._by_key[key] = copy.copy(tokens)
            weighted.layer_weights = tokens.choices.layer_weights(scheme.prf, scheme.temperature)
        return self._by_key[key]

    def for_tokenizer(self, variant: MappedText, tokenizer: StoredTokenizer) -> TokenizedText:
        """A variant as every key reads it."""
        if (key := (tokenizer.digest, variant.text)) in self._by_tokenizer:
            return self._by_tokenizer[key]
        tokens = self._by_tokenizer[key] = TokenizedText(variant, tokenizer)
        if isinstance(self._assist, LayerAssist):
            tokens.choices = self._assist.choices(tokenizer, tokens.ids)
        if self._assist is not None and tokens.choices is None:
            if variant.text not in self._log_probabilities:
                self._log_probabilities[variant.text] = self._assist(variant.text)
            log_probabilities = self._log_probabilities[variant.text]
            tokens.surprise = surprise_weights(log_probabilities, tokens.offsets)
        return tokens


def _without_gaps(
    gains: NDArray[np.float64], first: int, last: int, deficit: float
) -> Iterator[tuple[int, int]]:
    """Split a run wherever a stretch inside it loses more than ``deficit``."""
    pending = [(first, last)]
    while pending:
        first, last = pending.pop()
        low, high = (first + bound for bound in _best_run(-gains[first:last]))
        if first < low and high < last and gains[low:high].sum() < -deficit:
            pending += [(first, low), (high, last)]
        else:
            yield first, last


def _best_run(values: NDArray[np.float64]) -> tuple[int, int]:
    """The bounds of the non-empty run with the largest sum."""
    totals = np.concatenate([[0.0], np.cumsum(values)])
    last = int((totals[1:] - np.minimum.accumulate(totals[:-1])).argmax()) + 1
    return int(totals[:last].argmin()), last
