"""A local model that says how much choice there was at each part of a text."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from jinja2 import TemplateError
from numpy.typing import NDArray

from bimark_provenance.audit.weights import Choices
from bimark_provenance.backends.transformers.loading import Source
from bimark_provenance.errors import InputError
from bimark_provenance.tokenizer import StoredTokenizer, encodable

_CHUNK = 512
_CARRIED = 64
_LONGEST_LEAD_IN = 1024
_CANDIDATES = 30
_UNKNOWN = -10.0  # For the first token, if nothing predicts it.


class ModelAssist:
    """Its tokenizer need not be the one that the text was marked with, but it helps more if so."""

    def __init__(self, model: Any, tokenizer: Any) -> None:
        if model.config.is_encoder_decoder:
            raise InputError("The assisting model must be a causal language model.")
        self._model, self._tokenizer = model, tokenizer
        self._context = getattr(model.config, "max_position_embeddings", _CHUNK + _LONGEST_LEAD_IN)
        self._request: str | None = None
        self._same_tokens: dict[str, bool] = {}

    def knowing(self, request: str) -> ModelAssist:
        """The same model, reading every text as a reply to this request."""
        told = copy.copy(self)
        told._request = encodable(request)
        return told

    def __call__(self, text: str) -> NDArray[np.float64]:
        """``[characters]``: each token's log-probability, shared among its characters."""
        encoding = self._tokenizer(
            encodable(text), add_special_tokens=False, return_offsets_mapping=True, verbose=False
        )
        ids, scores = encoding["input_ids"], []
        lead_in = self._lead_in() if self._request else []
        if ids and not lead_in:
            lead_in, ids, scores = ids[:1], ids[1:], [_UNKNOWN]
        for logits, written in self._predictions(lead_in, ids):
            scores += logits.log_softmax(1).gather(1, written)[:, 0].tolist()
        spread = np.zeros(len(text))
        for (start, end), score in zip(encoding["offset_mapping"], scores, strict=True):
            spread[start:end] += score / max(1, end - start)
        return spread

    def choices(self, tokenizer: StoredTokenizer, ids: Sequence[int]) -> Choices | None:
        """The candidates at each of these tokens, or None if the model has another tokenizer."""
        import torch

        if tokenizer.digest not in self._same_tokens:
            same = tokenizer.vocabulary == self._tokenizer.get_vocab()
            self._same_tokens[tokenizer.digest] = same
        if not self._same_tokens[tokenizer.digest] or not ids:
            return None
        tokens, values = [], []
        for logits, written in self._predictions(self._lead_in() or ids[:1], ids):
            own = logits.gather(1, written)
            best = logits.scatter(1, written, -torch.inf).topk(
                min(_CANDIDATES, logits.shape[1] - 1)
            )
            tokens.append(torch.cat([written, best.indices], dim=1).cpu().numpy())
            values.append(torch.cat([own, best.values], dim=1).cpu().numpy())
        return Choices(np.concatenate(tokens), np.concatenate(values), bool(self._request))

    def _lead_in(self) -> list[int]:
        """The prompt. Even with no request, a chat model predicts a reply best in its own turn."""
        request, tokenizer = self._request or "", self._tokenizer
        try:
            prompt = tokenizer.apply_chat_template(
                [{"role": "user", "content": request}], add_generation_prompt=True, tokenize=False
            )
            ids = tokenizer(prompt, add_special_tokens=False, verbose=False)["input_ids"]
        except (ValueError, TemplateError):  # It has no template, or one that wants more.
            ids = tokenizer(request, verbose=False)["input_ids"]
        return list(ids[-min(_LONGEST_LEAD_IN, self._context // 2) :])

    def _predictions(self, lead_in: Sequence[int], ids: Sequence[int]) -> Iterator[tuple[Any, Any]]:
        """Chunk by chunk, the logits ``[tokens, vocabulary]`` and the ids ``[tokens, 1]``."""
        import torch

        chunk, done = min(_CHUNK, self._context - len(lead_in)), 0
        while done < len(ids):
            start = max(0, done - min(_CARRIED, chunk // 2))
            window = torch.tensor(
                [*lead_in, *ids[start : start + chunk]], device=self._model.device
            )
            new = len(lead_in) + done - start
            with torch.inference_mode():
                logits = self._model(window[None, :-1], use_cache=False).logits[0]
            yield logits[new - 1 :].float(), window[new:, None]
            done = start + chunk


@lru_cache(maxsize=1)
def load_assist(model: str) -> ModelAssist:
    """Load a hub id, a folder, a GGUF file or ``"demo"``, and keep it for the next audit."""
    source = Source.shared(model, {})
    return ModelAssist(source.model(), source.tokenizer())
