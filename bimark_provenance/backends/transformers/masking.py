"""Grammars as a step of transformers' sampling."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from transformers import LogitsProcessor

from bimark_provenance.backends.base import Job
from bimark_provenance.backends.masks import Mask
from bimark_provenance.errors import BackendError

# With less room, wrapping up would leave little but empty values.
_FEWEST_TO_WRAP_UP = 64


class Masking(LogitsProcessor):
    """Pass it as a ``logits_processor``. Those run before temperature, truncation and the mark."""

    def __init__(self, jobs: Sequence[Job], ends: Sequence[int]) -> None:
        self._jobs, self._ends = jobs, list(ends)
        self._masks: dict[int, Mask] = {}

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> Any:
        scores = scores.clone()
        for row, (job, token) in enumerate(zip(self._jobs, input_ids[:, -1].tolist(), strict=True)):
            if job.grammar is None or job.completion.done:
                continue
            try:
                if row in self._masks:
                    self._masks[row].take(token)
                else:
                    tokenizer = job.completion.tokenizer
                    self._masks[row] = Mask(job.grammar, tokenizer, scores.shape[1], self._ends)
                self._restrict(scores[row], self._masks[row], job)
            except ValueError as error:  # llguidance cannot read every tokenizer.
                job.completion.fail(BackendError(f"This model cannot follow a grammar: {error}"))
            except BackendError as error:
                job.completion.fail(error)
        return scores

    def _restrict(self, logits: torch.Tensor, mask: Mask, job: Job) -> None:
        completion = job.completion
        wraps_up = job.wraps_up and completion.max_tokens >= _FEWEST_TO_WRAP_UP
        allowed = mask.allowed(completion.max_tokens - completion.tokens if wraps_up else None)
        barred, completion.shortened = torch.from_numpy(~allowed).to(logits.device), mask.hurried
        if mask.complete:  # min_tokens must not bar the only way out.
            completion.end("stop")
            return
        if mask.may_end and self._ends:
            # A model that would go on in prose has finished calling. Sharing that probability
            # among the allowed tokens would make it call again.
            leaving = barred.clone()
            leaving[self._ends[0]] = True
            logits[self._ends[0]] = logits[leaving].logsumexp(0)
        if logits.masked_fill(barred, -torch.inf).max() == -torch.inf:
            raise BackendError(
                "The schema and the other settings leave no token to choose. Check min_tokens, "
                "no_repeat_ngram_size and any setting that bars tokens."
            )
        logits.masked_fill_(barred, -torch.inf)
