"""The logits processors that run before the mark: grammars, and OpenAI's penalties and bias."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from transformers import LogitsProcessor

from bimark_provenance.backends.base import Job
from bimark_provenance.backends.step.constraint import Constraint


class GrammarProcessor(LogitsProcessor):
    """Pass it as a ``logits_processor``. Those run before temperature, truncation and the mark."""

    def __init__(self, jobs: Sequence[Job], ends: Sequence[int]) -> None:
        self._jobs = jobs
        self._constraints = {
            row: Constraint(job.grammar, job.completion, ends, wraps_up=job.wraps_up)
            for row, job in enumerate(jobs)
            if job.grammar is not None
        }

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> Any:
        on_host = scores.detach().to("cpu", torch.float32, copy=True)
        latest = input_ids[:, -1].tolist()
        for row, constraint in self._constraints.items():
            if not self._jobs[row].completion.done:
                constraint.apply(on_host[row].numpy(), latest[row])
        return on_host.to(scores.device, scores.dtype)


class PenaltyProcessor(LogitsProcessor):
    """For one ``generate()`` call. Only the reply's own tokens count, as at OpenAI."""

    def __init__(
        self,
        presence_penalty: float = 0.0,
        frequency_penalty: float = 0.0,
        logit_bias: Mapping[Any, float] | None = None,
    ) -> None:
        self._presence, self._frequency = presence_penalty, frequency_penalty
        self._bias = {int(token): float(value) for token, value in (logit_bias or {}).items()}
        self._start: int | None = None

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> Any:
        self._start = input_ids.shape[1] if self._start is None else self._start
        reply = input_ids[:, self._start :]
        counts = torch.zeros_like(scores).scatter_add_(1, reply, scores.new_ones(reply.shape))
        scores = scores - self._frequency * counts - self._presence * (counts > 0)
        scores[:, list(self._bias)] += scores.new_tensor(list(self._bias.values()))
        return scores
