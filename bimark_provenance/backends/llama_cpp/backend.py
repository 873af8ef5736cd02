"""Generate with llama.cpp, in this process."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from bimark_provenance.backends.base import Job
from bimark_provenance.backends.llama_cpp.decoding import decode
from bimark_provenance.backends.llama_cpp.settings import Settings
from bimark_provenance.backends.llama_cpp.source import GgufSource
from bimark_provenance.backends.loading.tokenizing import TokenizerMixin
from bimark_provenance.backends.sampling import normalise, resolve_sampling, room_after
from bimark_provenance.errors import InputError


class LlamaCppBackend(TokenizerMixin):
    """A GGUF model. Calls from several threads are decoded together, whatever their settings.

    Args:
        model_id: The name that records carry.
        source: The model.
        tokenizer: A tokenizer or a source of one, or None for the one in the file.
    """

    is_encoder_decoder = False

    def __init__(self, model_id: str, source: GgufSource, tokenizer: Any = None) -> None:
        super().__init__(model_id, source if tokenizer is None else tokenizer)
        self.source = source

    @property
    def tokenizer(self) -> Any:
        tokenizer = super().tokenizer
        if self._tokenizer is not self.source:
            self.source.require_own_tokenizer(tokenizer)
        return tokenizer

    @property
    def context_size(self) -> int | None:
        return self.source.info().context

    def token_limit(self, prompt_tokens: int) -> int | None:
        return room_after(prompt_tokens, self.context_size)

    def resolve(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        info = self.source.info()
        sampling = resolve_sampling(info.settings, {**info.overrides, **normalise(settings)})
        self._settings(sampling)  # This refuses any that the engine does not support.
        return sampling

    def generate(self, jobs: Sequence[Job], sampling: Mapping[str, Any]) -> None:
        weights = self.source.weights()
        for job in jobs:
            # llama.cpp would refuse the whole step, which other callers share.
            if (highest := max(job.prompt)) >= weights.size:
                message = f"The prompt holds token {highest}, which the tokenizer has but the model"
                job.completion.fail(InputError(f"{message} lacks. Leave tokenizer= out."))
        decode(weights.scheduler(), jobs, self._settings(sampling))

    def _settings(self, sampling: Mapping[str, Any]) -> Settings:
        weights = self.source.weights()
        return Settings.read(sampling, weights.size, weights.ends, self.source.info().suppressed)
