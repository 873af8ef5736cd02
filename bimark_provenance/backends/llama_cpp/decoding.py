"""The decode loop: logits from llama.cpp, then penalties, grammar, shaping, the mark and a token.

llama-cpp-python's own ``logits_processor`` cannot be used. It runs before temperature and
truncation, which would bias the text, and an exception in it is swallowed, which would leave the
text unmarked.
"""

from __future__ import annotations

import math
import secrets
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.backends.base import NO_DISTRIBUTION, Job, unmarkable_error
from bimark_provenance.backends.llama_cpp.cache import TokenSequence
from bimark_provenance.backends.llama_cpp.scheduler import Scheduler
from bimark_provenance.backends.llama_cpp.settings import Settings
from bimark_provenance.backends.step.constraint import Constraint
from bimark_provenance.backends.step.host import draw_rows, uniform_at
from bimark_provenance.backends.step.shaping import Shaping
from bimark_provenance.errors import BackendError
from bimark_provenance.passages.codes import vocabulary_codes
from bimark_provenance.passages.odds import TokenOdds


def decode(scheduler: Scheduler, jobs: Sequence[Job], settings: Settings) -> None:
    """Feed each job's completion until it is done."""
    rows = [_Row(job, settings) for job in jobs]
    try:
        while rows:
            if ended := [row for row in rows if row.completion.done]:
                scheduler.end(row.sequence for row in ended)
                rows = [row for row in rows if row not in ended]
                continue
            found = scheduler.step([row.sequence for row in rows])
            ready = {row: found[row.sequence][0] for row in rows if row.sequence in found}
            for row, logits in ready.items():
                row.adjust(logits)
            _sample(
                {row: value for row, value in ready.items() if not row.completion.done}, settings
            )
    finally:
        scheduler.end(row.sequence for row in rows)


class _Row:
    """The state of one job while it is generated."""

    def __init__(self, job: Job, settings: Settings) -> None:
        self.completion, self.marker, self._settings = job.completion, job.marker(), settings
        # Two registries can each have a tenant of one name, but their keys differ.
        scope = job.mark.scheme.tenant, job.mark.scheme.key_id
        max_length = len(job.prompt) + job.completion.max_tokens
        self.sequence = TokenSequence(list(job.prompt), max_length, scope)
        self.output: list[int] = []
        # The bound on draws needs randomness that no other reply has.
        self.seed = secrets.randbits(128) if settings.seed is None else settings.seed
        self._keeps_draws = job.mark.keeps_draws and settings.seed is None
        self.keeps_odds = job.mark.keeps_odds
        self._seen, self._counts = set(job.prompt), Counter[int]()
        self._constraint = None
        if job.grammar is not None:
            self._constraint = Constraint(
                job.grammar, job.completion, settings.ends, wraps_up=job.wraps_up
            )

    def adjust(self, logits: NDArray[np.float32]) -> None:
        """Apply, in place, all that comes before temperature. The order is vLLM's."""
        settings = self._settings
        if len(settings.biased):
            logits[settings.biased] += settings.biases
        if settings.repetition != 1 and (window := settings.repetition_window) != 0:
            recent = self._seen if window is None else set(self.sequence.tokens[-window:])
            seen = np.fromiter(recent, np.intp)
            logits[seen] *= np.where(logits[seen] > 0, 1 / settings.repetition, settings.repetition)
        if settings.presence or settings.frequency:
            counts = np.fromiter(self._counts.values(), np.float32)
            written = np.fromiter(self._counts, np.intp)
            logits[written] -= settings.presence + settings.frequency * counts
        if len(self.output) < settings.min_tokens:
            logits[settings.ends] = -np.inf
        if self._constraint is not None:
            self._constraint.apply(logits, self.sequence.tokens[-1])

    def take(self, token: int, draw: int | None = None, odds: TokenOdds | None = None) -> None:
        """Pass a token to the completion. This blocks for as long as a stream's reader pauses."""
        if token in self._settings.ends:
            self.completion.end("stop")
        else:
            self.completion.add(token, draw if self._keeps_draws else None, odds)
        self.output.append(token)
        self.sequence.tokens.append(token)
        self._seen.add(token)
        self._counts[token] += 1


def _sample(ready: dict[_Row, NDArray[np.float32]], settings: Settings) -> None:
    if marked := [row for row in ready if row.marker is not None]:
        logits = (
            ready[marked[0]][None] if len(marked) == 1 else np.stack([ready[r] for r in marked])
        )
        drawn = draw_rows(
            logits,
            [row.marker for row in marked],
            [row.output for row in marked],
            shapings=[settings.shaping or Shaping()] * len(marked),
            codes=vocabulary_codes(marked[0].completion.tokenizer, logits.shape[1]),
            seeds=[row.seed for row in marked],
            with_odds=any(row.keeps_odds for row in marked),
        )
        for index, row in enumerate(marked):
            if index in drawn:
                row.take(*drawn[index])
            else:
                row.completion.fail(unmarkable_error())
    for row, row_logits in ready.items():
        if row.marker is None:
            token = _sample_unmarked(
                row_logits, settings.shaping, uniform_at(row.seed, len(row.output))
            )
            if token is None:
                row.completion.fail(BackendError(f"The reply cannot go on. {NO_DISTRIBUTION}"))
            else:
                row.take(token)


def _sample_unmarked(
    logits: NDArray[np.float32], shaping: Shaping | None, uniform: float
) -> int | None:
    """The best token or a sampled one, or None if the logits hold no distribution."""
    shaped = logits if shaping is None else shaping.cut(logits)
    if not math.isfinite(top := shaped.max()):
        return None
    if shaping is None:
        return int(shaped.argmax())
    totals = np.exp(shaped - top).cumsum(dtype=np.float64)
    return int(totals.searchsorted(uniform * totals[-1]))
