"""A local model that helps an audit, on any engine.

It says how much choice there was at each part of a text, and what a text was rewritten from.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from jinja2 import TemplateError
from numpy.typing import NDArray

from bimark_provenance.audit.assist import Choices
from bimark_provenance.passages.odds import MOST_CANDIDATES, Step
from bimark_provenance.text.tokenizer import StoredTokenizer, encodable

#: The tokens and their logits, each ``[positions, candidates]``, with the written token first.
Candidates = tuple[NDArray[np.int64], NDArray[np.float32]]

#: What the assist is asked. The assisted bettor was fitted on these very words.
REWRITE_REQUEST = (
    "Here is someone's rewrite of a text:\n\n{}\n\nWrite the original text, which says the same "
    "things in the same order, with plainer words and more detail."
)
PLAIN_REQUEST = "Write a short text."

_CHUNK = 512
_MAX_CACHED_TEXTS = 100_000
_OVERLAP = 64
_MAX_PROMPT = 1024
_CANDIDATES = 30
_UNKNOWN = -10.0  # For the first token, if nothing predicts it.


class LocalAssist(ABC):
    """The base of each engine's assist.

    Its tokenizer need not be the one that the text was marked with, but it helps more if so.

    Args:
        tokenizer: The model's transformers tokenizer.
        context: How many tokens the model holds, if that is known.
    """

    def __init__(self, tokenizer: Any, context: int | None) -> None:
        self._tokenizer, self._context = tokenizer, context or _CHUNK + _MAX_PROMPT
        self._request: str | None = None
        self._same_tokens: dict[str, bool] = {}
        self._ids_by_text: dict[str, list[int]] = {}
        self._end: int = tokenizer.eos_token_id or 0

    def knowing(self, request: str) -> Self:
        """The same model, reading every text as a reply to this request."""
        assist = copy.copy(self)
        assist._request = encodable(request)
        return assist

    def __call__(self, text: str) -> NDArray[np.float64]:
        """``[characters]``: each token's log-probability, shared among its characters."""
        encoding = self._tokenizer(
            encodable(text), add_special_tokens=False, return_offsets_mapping=True, verbose=False
        )
        ids, scores = encoding["input_ids"], []
        prompt = self._prompt(self._request) if self._request else []
        if ids and not prompt:
            prompt, ids, scores = ids[:1], ids[1:], [_UNKNOWN]
        for window, first in self._windows(prompt, ids):
            written = np.array(window[first:])[:, None]
            scores += self._scores(window, first, written)[:, 0].tolist()
        spread = np.zeros(len(text))
        for (start, end), score in zip(encoding["offset_mapping"], scores, strict=True):
            spread[start:end] += score / max(1, end - start)
        return spread

    def choices(self, tokenizer: StoredTokenizer, ids: Sequence[int]) -> Choices | None:
        """The candidates at each of these tokens, or None if the model has another tokenizer."""
        if tokenizer.digest not in self._same_tokens:
            same = tokenizer.vocabulary == self._tokenizer.get_vocab()
            self._same_tokens[tokenizer.digest] = same
        if not self._same_tokens[tokenizer.digest] or not ids:
            return None
        windows = self._windows(self._prompt(self._request or "") or ids[:1], ids)
        found = [self._candidates(window, first, _CANDIDATES) for window, first in windows]
        tokens, logits = (np.concatenate(parts) for parts in zip(*found, strict=True))
        return Choices(tokens, logits, bool(self._request))

    def rewrite_scores(self, text: str, steps: Sequence[Step]) -> NDArray[np.float32]:
        """``[rows, 2]``: each candidate's log-probability with the text in view, and without it."""
        requests = REWRITE_REQUEST.format(encodable(text)), PLAIN_REQUEST
        return np.stack([self.step_scores(request, steps) for request in requests], 1)

    def step_scores(self, request: str, steps: Sequence[Step]) -> NDArray[np.float32]:
        """``[rows]``: the same for a reply to one request. A candidate goes by its first token."""
        # Each step is tokenized by itself. Otherwise a token could give away the one after it.
        step_ids = [self._token_ids(step.text) for step in steps]
        ids = [token for own in step_ids for token in own] + [self._end]
        places = np.cumsum([0, *map(len, step_ids[:-1])])
        wanted = np.full((len(steps), MOST_CANDIDATES), self._end)
        for row, step in zip(wanted, steps, strict=True):
            row[: len(step.candidates)] = [
                (self._token_ids(it) or [self._end])[0] for it in step.candidates
            ]
        by_place = np.zeros((len(ids), MOST_CANDIDATES), np.int64)
        # Only the first step at a place is scored there. Any others follow a token without text.
        _, firsts = np.unique(places, return_index=True)
        by_place[places[firsts]] = wanted[firsts]
        found, done = [], 0
        for window, first in self._windows(self._prompt(request), ids):
            found.append(self._scores(window, first, by_place[done : done + len(window) - first]))
            done += len(found[-1])
        scores = np.full(wanted.shape, _UNKNOWN, np.float32)
        scores[firsts] = np.concatenate(found)[places[firsts]]
        rows: list[float] = []
        for step, tokens, own in zip(steps, wanted.tolist(), scores.tolist(), strict=True):
            kept = own[: len(step.candidates)]
            listed = sum(map(math.exp, dict(zip(tokens, kept, strict=False)).values()))
            rows += [*kept, math.log(max(1e-5, 1 - listed))]
        return np.array(rows, np.float32)

    @abstractmethod
    def _scores(
        self, window: list[int], first: int, wanted: NDArray[np.int64]
    ) -> NDArray[np.float32]:
        """The log-probability of each of ``wanted[n]`` in the place of ``window[first + n]``."""

    @abstractmethod
    def _candidates(self, window: list[int], first: int, count: int) -> Candidates:
        """Each token of ``window[first:]``, and the ``count`` best others in its place."""

    def _token_ids(self, text: str) -> list[int]:
        if text not in self._ids_by_text:
            # After a line break, no tokenizer adds a space of its own in front.
            lead, whole = (
                self._tokenizer(encodable(given), add_special_tokens=False)["input_ids"]
                for given in (".\n", f".\n{text}")
            )
            alone = self._tokenizer(encodable(text), add_special_tokens=False)["input_ids"]
            if len(self._ids_by_text) > _MAX_CACHED_TEXTS:
                self._ids_by_text = {}
            self._ids_by_text[text] = whole[len(lead) :] if whole[: len(lead)] == lead else alone
        return self._ids_by_text[text]

    def _prompt(self, request: str) -> list[int]:
        """The prompt. Even with no request, a chat model predicts a reply best in its own turn."""
        tokenizer = self._tokenizer
        try:
            prompt = tokenizer.apply_chat_template(
                [{"role": "user", "content": request}], add_generation_prompt=True, tokenize=False
            )
            ids = tokenizer(prompt, add_special_tokens=False, verbose=False)["input_ids"]
        except (ValueError, TemplateError):  # It has no template, or one that wants more.
            ids = tokenizer(request, verbose=False)["input_ids"]
        return list(ids[-min(_MAX_PROMPT, self._context // 2) :])

    def _windows(
        self, prompt: Sequence[int], ids: Sequence[int]
    ) -> Iterator[tuple[list[int], int]]:
        """Overlapping chunks after the prompt, each with the place of its first new token."""
        chunk, done = min(_CHUNK, self._context - len(prompt)), 0
        while done < len(ids):
            start = max(0, done - min(_OVERLAP, chunk // 2))
            yield [*prompt, *ids[start : start + chunk]], len(prompt) + done - start
            done = start + chunk
