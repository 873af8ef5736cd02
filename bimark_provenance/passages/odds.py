"""The odds of a step: which tokens were likely to come, and how likely each was.

Which candidates are kept never depends on the one that was drawn. If it did, being kept would
give the drawn token away, and a bettor could win on a text that has nothing to do with the record.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.text.tokenizer import StoredTokenizer

#: A step keeps this many candidates at most, and none that is less likely than this.
MOST_CANDIDATES = 8
LEAST_PROBABILITY = 0.005
#: What a token has in place of bytes that are only part of a character.
REPLACEMENT_CHAR = "\ufffd"

_LEVELS = 256


class TokenOdds(NamedTuple):
    """The likeliest token ids of one step. ``levels`` has a byte for each, and one for the rest."""

    tokens: tuple[int, ...]
    levels: bytes

    @classmethod
    def of(cls, levels_by_token: dict[int, int], rest: int) -> TokenOdds:
        """Put candidates in an order that says nothing about which was drawn."""
        tokens = sorted(levels_by_token, key=lambda token: (-levels_by_token[token], token))
        return cls(tuple(tokens), bytes([*map(levels_by_token.__getitem__, tokens), rest]))


class Step(NamedTuple):
    """One token of a reply with its odds, as text, so that no tokenizer is needed to read it.

    Attributes:
        text: The token that was drawn.
        candidates: The likeliest tokens.
        levels: The :func:`level` of each candidate, and then that of all other tokens together.
        drawn: Which of those levels the drawn token has.
        ceilings: If ``levels`` are only a best guess, the level of the most that each can be.
    """

    text: str
    candidates: tuple[str, ...]
    levels: bytes
    drawn: int
    ceilings: bytes = b""

    def __repr__(self) -> str:
        return "Step(<hidden>)"

    @classmethod
    def of(cls, tokenizer: StoredTokenizer, token: int, odds: TokenOdds) -> Step:
        """Spell out the step at which ``token`` was drawn."""
        tokens, spell = odds.tokens, tokenizer.spelling
        drawn = tokens.index(token) if token in tokens else len(tokens)
        return cls(spell(token), tuple(map(spell, tokens)), odds.levels, drawn)


def level(probability: float) -> int:
    """A probability as one byte. The steps are finest near 0, where most probabilities lie."""
    return min(int(_LEVELS * math.sqrt(max(0.0, probability))), _LEVELS - 1)


def levels_of(probabilities: NDArray[np.float64]) -> NDArray[np.uint8]:
    """:func:`level` for each."""
    return np.asarray((_LEVELS * np.sqrt(probabilities)).clip(0, _LEVELS - 1), dtype=np.uint8)


def limits(levels: NDArray[np.uint8]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The least and the greatest probability that each level can stand for."""
    exact = levels.astype(np.float64)
    return np.square(exact / _LEVELS), np.square((exact + 1) / _LEVELS)


class Likely(NamedTuple):
    """The candidates that reach ``LEAST_PROBABILITY``, their weights, and the weight of all."""

    places: NDArray[np.intp]
    weights: NDArray[np.float64]
    total: float

    @classmethod
    def among(cls, weights: NDArray[np.float64]) -> Likely:
        """Find them. Over a whole vocabulary, the draw and the odds share this one search."""
        total = float(np.add.reduce(weights))
        [places] = (weights >= LEAST_PROBABILITY * total).nonzero()
        return cls(places, weights[places], total)


def encode_odds(
    weights: NDArray[np.float64], tokens: NDArray[np.int64] | None, likely: Likely | None = None
) -> TokenOdds:
    """The odds of one step.

    Args:
        weights: ``[candidates]``, proportional to their probabilities before the mark.
        tokens: Their ids, or None if the weights span the vocabulary.
        likely: The likely ones, if they have been found already.
    """
    likely = likely or Likely.among(weights)
    ids = likely.places if tokens is None else tokens[likely.places]
    return keep_likeliest(ids.tolist(), likely.weights.tolist(), likely.total)


def keep_likeliest(tokens: Sequence[int], weights: Sequence[float], total: float) -> TokenOdds:
    """:func:`encode_odds`, given only the candidates that reach ``LEAST_PROBABILITY``."""
    kept = sorted(zip(weights, tokens, strict=True), reverse=True)[:MOST_CANDIDATES]
    rest = 1 - sum(weight for weight, _ in kept) / total
    return TokenOdds.of({token: level(weight / total) for weight, token in kept}, level(rest))
