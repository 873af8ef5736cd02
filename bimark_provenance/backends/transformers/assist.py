"""A local model that says how predictable each part of a text is, without knowing the prompt."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.backends.transformers.loading import Source
from bimark_provenance.errors import InputError
from bimark_provenance.tokenizer import encodable

_CHUNK = 512
_CARRIED = 64
_UNKNOWN = -10.0  # For the first token, which nothing predicts.


class ModelAssist:
    """Its tokenizer need not be the one that the text was marked with."""

    def __init__(self, model: Any, tokenizer: Any) -> None:
        if model.config.is_encoder_decoder:
            raise InputError("The assisting model must be a causal language model.")
        self._model, self._tokenizer = model, tokenizer

    def __call__(self, text: str) -> NDArray[np.float64]:
        """``[characters]``: each token's log-probability, shared among its characters."""
        encoding = self._tokenizer(
            encodable(text), add_special_tokens=False, return_offsets_mapping=True, verbose=False
        )
        spread = np.zeros(len(text))
        scores = self._log_probabilities(encoding["input_ids"])
        for (start, end), score in zip(encoding["offset_mapping"], scores, strict=True):
            spread[start:end] += score / max(1, end - start)
        return spread

    def _log_probabilities(self, ids: list[int]) -> list[float]:
        import torch

        chunk = min(_CHUNK, getattr(self._model.config, "max_position_embeddings", _CHUNK))
        scores = [_UNKNOWN] if ids else []
        while len(scores) < len(ids):
            start = max(0, len(scores) - min(_CARRIED, chunk // 2))
            window = torch.tensor(ids[start : start + chunk], device=self._model.device)
            with torch.inference_mode():
                logits = self._model(window[None], use_cache=False).logits[0, :-1].float()
            losses = torch.nn.functional.cross_entropy(logits, window[1:], reduction="none")
            scores += (-losses[len(scores) - start - 1 :]).tolist()
        return scores


@lru_cache(maxsize=1)
def load_assist(model: str) -> ModelAssist:
    """Load a hub id, a folder, a GGUF file or ``"demo"``, and keep it for the next audit."""
    source = Source.shared(model, {})
    return ModelAssist(source.model(), source.tokenizer())
