"""The assist on a transformers model. Only a few numbers for each token leave its device."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.backends.assist import Candidates, LocalAssist
from bimark_provenance.backends.transformers.devices import input_device
from bimark_provenance.errors import InputError


class ModelAssist(LocalAssist):
    """A loaded causal language model and its tokenizer, as an audit's ``assist``."""

    def __init__(self, model: Any, tokenizer: Any) -> None:
        if model.config.is_encoder_decoder:
            raise InputError("The assisting model must be a causal language model.")
        super().__init__(tokenizer, getattr(model.config, "max_position_embeddings", None))
        self._model = model

    def _scores(
        self, window: list[int], first: int, wanted: NDArray[np.int64]
    ) -> NDArray[np.float32]:
        logits, written = self._predictions(window, first)
        scores = logits.gather(1, written.new_tensor(wanted)) - logits.logsumexp(1, keepdim=True)
        return np.asarray(scores.cpu().numpy(), dtype=np.float32)

    def _candidates(self, window: list[int], first: int, count: int) -> Candidates:
        import torch

        logits, written = self._predictions(window, first)
        best = logits.scatter(1, written, -torch.inf).topk(min(count, logits.shape[1] - 1))
        tokens = torch.cat([written, best.indices], dim=1)
        values = torch.cat([logits.gather(1, written), best.values], dim=1)
        return tokens.cpu().numpy(), values.cpu().numpy()

    def _predictions(self, window: list[int], first: int) -> tuple[Any, Any]:
        """The logits ``[tokens, vocabulary]`` and the ids ``[tokens, 1]``."""
        import torch

        ids = torch.tensor(window, device=input_device(self._model))
        with torch.inference_mode():
            logits = self._model(ids[None, :-1], use_cache=False).logits[0]
        return logits[first - 1 :].float(), ids[first:, None].to(logits.device)
