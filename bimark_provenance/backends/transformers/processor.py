"""The watermark as the last step of transformers' sampling."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from transformers import LogitsProcessor
from transformers.generation.configuration_utils import BaseWatermarkingConfig

from bimark_provenance.backends.logits import mark_logits
from bimark_provenance.errors import BackendError
from bimark_provenance.watermark import Marker


class BiMarkLogitsProcessor(LogitsProcessor):
    """Marks each row of one ``generate()`` call. Pass it through :class:`BiMarkConfig`."""

    def __init__(self, markers: Sequence[Marker | None], seed: int | None = None) -> None:
        self._markers = markers
        # torch's global generator is shared between threads, so a seed gets its own, per row.
        seeds = [] if seed is None else [seed] * len(markers)
        self._generators = [torch.Generator().manual_seed(value) for value in seeds]
        self.prompt_length: int | None = None
        self.steps = 0

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> Any:
        if self.prompt_length is None:
            self.prompt_length = input_ids.shape[1]
        if input_ids.shape != (len(self._markers), self.prompt_length + self.steps):
            raise BackendError(
                "The watermark needs one row per record and one new token per step. Beam search, "
                "num_return_sequences, assisted decoding and continuous batching break that, "
                "and so does reusing a watermark for a second generate() call."
            )
        self.steps += 1
        marked = mark_logits(scores, self._markers, input_ids[:, self.prompt_length :].tolist())
        return self._drawn(marked) if self._generators else marked

    def _drawn(self, logits: torch.Tensor) -> torch.Tensor:
        """Sample here, and leave transformers only that token to choose."""
        rows = zip(logits.softmax(-1).cpu(), self._generators, strict=True)
        tokens = torch.stack([row.multinomial(1, generator=generator) for row, generator in rows])
        return torch.full_like(logits, -torch.inf).scatter_(1, tokens.to(logits.device), 0.0)


class BiMarkConfig(BaseWatermarkingConfig):
    """The ``watermarking_config=`` of one ``generate()`` call.

    A processor given as ``logits_processor=`` runs before temperature, top-k and top-p, which
    would bias the text. This hook runs after them.
    """

    # The base class prints and serialises ``__dict__``, and a slot is not part of it.
    __slots__ = ("processor",)

    def __init__(self, markers: Sequence[Marker | None], *, seed: int | None = None) -> None:
        self.processor = BiMarkLogitsProcessor(markers, seed)

    def __deepcopy__(self, memo: dict[int, Any]) -> BiMarkConfig:
        # generate() copies its configuration, and the caller must see the processor that ran.
        return self

    def validate(self) -> None:
        """Markers are checked when they are made, so nothing is left to check."""

    def construct_processor(self, vocab_size: int, device: Any = None) -> BiMarkLogitsProcessor:
        """Hand transformers the processor."""
        return self.processor
