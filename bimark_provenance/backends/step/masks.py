"""Hold one output to its grammar, for engines that run in this process."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from llguidance import LLMatcher, LLTokenizer
from numpy.typing import NDArray

from bimark_provenance.errors import BackendError
from bimark_provenance.text.tokenizer import StoredTokenizer

Allowed = NDArray[np.bool_]

_LONGEST_ENDING = 128
# Wrapping up starts this many tokens early, so that the model still picks numbers and choices.
_SLACK = 8
# The shortest ending is measured at every so many steps, and at each once it nearly fills the room.
_STRIDE, _NEAR = 8, 32


class GrammarMask:
    """Apply it before temperature, truncation and the mark, so that they see only what is allowed.

    Args:
        grammar: In llguidance's Lark.
        tokenizer: The model's.
        size: The width of its logits.
        ends: Its end tokens.

    Attributes:
        closed_early: Whether it has barred a token only to finish in time.
    """

    def __init__(
        self, grammar: str, tokenizer: StoredTokenizer, size: int, ends: Sequence[int]
    ) -> None:
        self._size = size
        self._vocabulary = _vocabulary(tokenizer, size, tuple(dict.fromkeys(ends)))
        self._matcher = LLMatcher(
            self._vocabulary.tokenizer, LLMatcher.grammar_from_lark(grammar), log_level=0
        )
        self._ending: list[int] = []
        self._needed = 0
        self._in_number = self.closed_early = False

    @property
    def complete(self) -> bool:
        """Whether only an end token can follow."""
        return self._matcher.is_stopped()

    @property
    def may_end(self) -> bool:
        """Whether the output would fit the grammar if it ended here."""
        return self._matcher.is_accepting()

    def consume(self, token: int) -> None:
        """Follow the output."""
        self._matcher.consume_token(token)
        self._in_number = self._vocabulary.tokenizer.decode_bytes([token])[-1:].isdigit()

    def allowed(self, room: int | None = None) -> Allowed:
        """``[size]``: which tokens may come next.

        Args:
            room: If it is given, JSON is brought to its end within this many tokens, where that
                is possible, by closing its strings and lists.
        """
        allowed = self._next(self._matcher)
        if room is None or room > _LONGEST_ENDING + _SLACK:
            return allowed
        if room % _STRIDE == 0 or room <= self._needed + _NEAR:
            self._ending = self._find_ending()
            # One more item of a list can take far more tokens than the shortest ending does.
            detour = len(self._find_ending(detour=True))
            self._needed = max(len(self._ending) + _SLACK, detour + 1)
        ending = self._ending
        if not ending or not len(ending) <= room <= self._needed:
            return allowed
        closes = ending[0] == self._closer(allowed) and not self._in_number
        narrowed = allowed & self._vocabulary.visible
        if room == len(ending) or closes or not narrowed.any():
            narrowed = np.arange(self._size) == ending[0]
        self.closed_early |= bool((narrowed != allowed).any())
        return narrowed

    def _next(self, matcher: LLMatcher) -> Allowed:
        bias = np.frombuffer(matcher.compute_logit_bias(), dtype=np.uint8)
        if matcher.is_error():
            cause = matcher.get_error().partition("\n")[0]
            raise BackendError(f"The reply could not be held to its schema: {cause}")
        return np.asarray(bias[: self._size] != 0)

    def _find_ending(self, *, detour: bool = False) -> list[int]:
        """A few tokens that complete the grammar, or nothing if none is found.

        A ``detour`` passes up the first chance to close a list or an object.
        """
        matcher, ending = self._matcher.deep_copy(), list[int]()
        while not matcher.is_accepting():
            if len(ending) == _LONGEST_ENDING:
                return []
            allowed = self._next(matcher)
            others = (token for token in self._vocabulary.of(',"') if allowed[token])
            visible = allowed & self._vocabulary.visible
            first = int((visible if visible.any() else allowed).argmax())
            closer = self._closer(allowed)
            if detour and closer in self._vocabulary.of("]}"):
                opening = next((item for item in self._vocabulary.of(",{") if allowed[item]), None)
                closer, detour = (closer, True) if opening is None else (opening, False)
            ending.append(next(others, first) if closer is None else closer)
            matcher.consume_token(ending[-1])
        return ending

    def _closer(self, allowed: Allowed) -> int | None:
        in_string = np.count_nonzero(allowed) > self._size // 4
        closers = self._vocabulary.of('"' if in_string else "]}")
        return next((token for token in closers if allowed[token]), None)


@dataclass(frozen=True)
class _Vocabulary:
    """``visible`` says which tokens are more than white space."""

    tokenizer: LLTokenizer
    visible: Allowed
    punctuation: Mapping[str, list[int]]

    def of(self, characters: str) -> list[int]:
        return [token for character in characters for token in self.punctuation[character]]


@lru_cache(maxsize=4)
def _vocabulary(tokenizer: StoredTokenizer, size: int, ends: tuple[int, ...]) -> _Vocabulary:
    width = max(size, max(tokenizer.vocabulary.values()) + 1)
    converted = LLTokenizer(
        tokenizer.definition.decode(), n_vocab=width, eos_token=list(ends) or None
    )
    visible = [bool(converted.decode_bytes([token]).strip()) for token in range(size)]
    punctuation = {character: converted.greedy_tokenize(character) for character in '",{}]'}
    return _Vocabulary(converted, np.array(visible), punctuation)
