"""The new tokens of a caller's own ``generate()`` call, kept for each row's record."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import takewhile
from typing import Any

import torch

from bimark_provenance.backends.transformers.processor import BiMarkLogitsProcessor
from bimark_provenance.passages.odds import Step
from bimark_provenance.recording import Outcome, Recording
from bimark_provenance.text.tokenizer import StoredTokenizer


class TokenCollector:
    """It is a streamer and a stopping criterion, to keep each token before the caller's own see it.

    Which of the two is called first depends on the version of transformers.

    Attributes:
        ids: Each row's new tokens, with any padding.
    """

    def __init__(
        self,
        recordings: Sequence[Recording],
        processor: BiMarkLogitsProcessor,
        tokenizer: StoredTokenizer,
        ends: Sequence[int],
        streamer: Any,
    ) -> None:
        self._recordings, self._processor, self._streamer = recordings, processor, streamer
        self._tokenizer, self._ends = tokenizer, ends
        self._streamed = -1  # The prompt comes first.
        self.ids: list[list[int]] = [[] for _ in recordings]
        for row, recording in enumerate(recordings):
            recording.follow(partial(self.outcome, row))

    def __call__(self, input_ids: torch.Tensor, scores: Any, **kwargs: Any) -> torch.Tensor:
        self._keep(input_ids.shape[1] - (self._processor.prompt_length or 0) - 1, input_ids[:, -1])
        return torch.zeros(len(input_ids), dtype=torch.bool, device=input_ids.device)

    def put(self, tokens: torch.Tensor) -> None:
        """Take the prompt at the first call, and then each step's tokens."""
        self._keep(self._streamed, tokens)
        self._streamed += 1
        self._streamer.put(tokens)

    def end(self) -> None:
        """Pass on the end of the stream."""
        self._streamer.end()

    def outcome(self, row: int) -> Outcome:
        """One row's output so far."""
        padded = self.ids[row][:]
        ids = list(takewhile(lambda token: token not in self._ends, padded))
        draws, odds = [], []
        for step, token in enumerate(ids):
            drawn = self._processor.noted(row, step, token)
            if drawn is None:  # Padding, after a stop.
                break
            draws.append(drawn.draw)
            if drawn.odds is not None:
                odds.append(Step.of(self._tokenizer, token, drawn.odds))
        return Outcome(
            text=self._tokenizer.decode(ids),
            completion_tokens=len(ids),
            finish_reason="length" if len(ids) == len(padded) else "stop",
            draws=draws,
            odds=odds,
        )

    def _keep(self, step: int, tokens: torch.Tensor) -> None:
        if step == len(self.ids[0]):
            new = tokens.flatten().tolist()
            for ids, token, recording in zip(self.ids, new, self._recordings, strict=True):
                ids.append(token)
                recording.delivering()
