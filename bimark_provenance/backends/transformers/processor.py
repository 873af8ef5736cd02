"""The watermark as the last step of transformers' sampling."""

from __future__ import annotations

import secrets
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from transformers import LogitsProcessor
from transformers.generation.configuration_utils import BaseWatermarkingConfig

from bimark_provenance.backends.step.history import History, read_batch
from bimark_provenance.backends.step.host import Drawn
from bimark_provenance.backends.step.logits import draw_tokens, mark_logits, raise_unmarkable
from bimark_provenance.errors import BackendError
from bimark_provenance.passages.codes import vocabulary_codes
from bimark_provenance.text.tokenizer import StoredTokenizer
from bimark_provenance.watermark import Marker


class BiMarkLogitsProcessor(LogitsProcessor):
    """Marks each row of one ``generate()`` call. Pass it through :class:`BiMarkConfig`.

    When it has sampled every row itself, the logits that it returns end at the highest token that
    it chose, unless ``scores`` is set.

    Attributes:
        drawn: For each step, the rows that were sampled here with a draw.
        scores: If it is set to a list, each step's marked log-probabilities are added to it.
        on_unmarkable: Gets each row whose logits hold no distribution. By default it raises. If
            it returns, the other rows go on, and it must see that this row's tokens are dropped.
    """

    def __init__(
        self,
        markers: Sequence[Marker | None],
        seed: int | None = None,
        draws_under: StoredTokenizer | None = None,
        with_odds: bool = False,
    ) -> None:
        self._markers, self._with_odds = markers, with_odds
        self._draws_under = draws_under if seed is None else None
        self._seeds = [secrets.randbits(128) for _ in markers]
        self.drawn: list[dict[int, Drawn]] = []
        self.scores: list[torch.Tensor] | None = None
        self.on_unmarkable: Callable[[int], None] = raise_unmarkable
        self._seed = seed
        self._generators: list[torch.Generator] = []
        self.prompt_length: int | None = None
        self.steps = 0
        self.forget_tokens()

    def forget_tokens(self) -> None:
        """Read every row in full at the next step. Otherwise only the latest tokens are read."""
        self._histories = [History() for _ in self._markers]

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> Any:
        if self.prompt_length is None:
            self.prompt_length = input_ids.shape[1]
        if input_ids.shape != (len(self._markers), self.prompt_length + self.steps):
            raise BackendError(
                "The watermark needs one row per record and one new token per step. Beam search, "
                "num_return_sequences, assisted decoding and continuous batching break that, "
                "and so does reusing a watermark for a second generate() call."
            )
        outputs = read_batch(self._histories, input_ids, self.prompt_length)
        failed: list[int] = []
        result = self._step(scores, outputs, failed)
        for row in failed:
            self.on_unmarkable(row)
            # transformers samples every row, even one that has ended, and raises at NaN.
            result[row] = -torch.inf
            result[row, 0] = 0
        self.steps += 1
        return result

    def _step(
        self, scores: torch.Tensor, outputs: list[list[int]], failed: list[int]
    ) -> torch.Tensor:
        step = scores, self._markers, outputs
        if self.scores is not None:
            self.scores.append(mark_logits(*step).log_softmax(-1))
        if self._draws_under is not None:
            codes = vocabulary_codes(self._draws_under, scores.shape[1])
            drawn = draw_tokens(
                *step,
                codes=codes,
                seeds=self._seeds,
                with_odds=self._with_odds,
                on_unmarkable=failed.append,
            )
            self.drawn.append(drawn)
            tokens = {row: value.token for row, value in drawn.items()}
            if self.scores is None and len(tokens) == len(outputs):
                # transformers samples again, and its random number for each column costs more
                # than the whole mark. Common tokens have low ids, so this saves most of those.
                scores = scores[:, : max(tokens.values()) + 1]
            return _force_tokens(scores, tokens)
        marked = mark_logits(*step, on_unmarkable=failed.append)
        if self._seed is None:
            return marked
        # torch's global generator is shared between threads, so a seed gets its own, per row.
        self._generators = self._generators or [
            torch.Generator(marked.device).manual_seed(self._seed) for _ in self._markers
        ]
        rows = enumerate(zip(marked.softmax(-1), self._generators, strict=True))
        tokens = {
            row: int(shares.multinomial(1, generator=generator))
            for row, (shares, generator) in rows
            if row not in failed
        }
        return _force_tokens(marked, tokens)

    def noted(self, row: int, step: int, token: int) -> Drawn | None:
        """What was noted of the token that a row got at a step, if that token was sampled here."""
        drawn = self.drawn[step].get(row) if step < len(self.drawn) else None
        return drawn if drawn is not None and drawn.token == token else None


def _force_tokens(logits: torch.Tensor, tokens: dict[int, int]) -> torch.Tensor:
    """Leave transformers only one token to choose, in each row that has been sampled already."""
    if logits.is_cpu and logits.dtype == torch.float32:  # numpy's calls cost less than torch's.
        array = np.full(logits.shape, -np.inf, dtype=np.float32)
        for place in tokens.items():
            array[place] = 0
        forced = torch.from_numpy(array)
    else:
        forced = torch.full_like(logits, -torch.inf)
        forced[list(tokens), list(tokens.values())] = 0
    if others := [row for row in range(logits.shape[0]) if row not in tokens]:
        forced[others] = logits[others]
    return forced


class BiMarkConfig(BaseWatermarkingConfig):
    """The ``watermarking_config=`` of one ``generate()`` call.

    A processor given as ``logits_processor=`` runs before temperature, top-k and top-p, which
    would bias the text. This hook runs after them.

    Args:
        markers: One for each row, or None for a row to leave unmarked.
        seed: Makes sampling repeatable. Seeded replies repeat each other, so they have no draws.
        draws_under: The model's tokenizer, if draws are to be noted.
        with_odds: Whether to note each step's odds with its draw.
    """

    # The base class prints and serialises ``__dict__``, and a slot is not part of it.
    __slots__ = ("processor",)

    def __init__(
        self,
        markers: Sequence[Marker | None],
        *,
        seed: int | None = None,
        draws_under: StoredTokenizer | None = None,
        with_odds: bool = False,
    ) -> None:
        self.processor = BiMarkLogitsProcessor(markers, seed, draws_under, with_odds)

    def __deepcopy__(self, memo: dict[int, Any]) -> BiMarkConfig:
        # generate() copies its configuration, and the caller must see the processor that ran.
        return self

    def validate(self) -> None:
        """Markers are checked when they are made, so nothing is left to check."""

    def construct_processor(self, vocab_size: int, device: Any = None) -> BiMarkLogitsProcessor:
        """Hand transformers the processor."""
        self.processor.forget_tokens()  # A second generate() call may bring any tokens.
        return self.processor
