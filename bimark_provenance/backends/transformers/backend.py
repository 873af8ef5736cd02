"""Generate with ``model.generate()``, a whole batch at a time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from bimark_provenance.backends.base import Job
from bimark_provenance.backends.loading.pretrained import PretrainedSource
from bimark_provenance.backends.loading.tokenizing import TokenizerMixin
from bimark_provenance.backends.sampling import PENALTIES, resolve_sampling, room_after
from bimark_provenance.errors import InputError

_HOOKS = ("logits_processor", "stopping_criteria", "prefix_allowed_tokens_fn", "seed", *PENALTIES)
# Rotary embeddings that are computed for each position, whatever the other rows' are.
_FOR_ANY_POSITION = ("default", "linear", "llama3", "yarn")


class TransformersBackend(TokenizerMixin):
    """A model in this process. ``model`` and ``tokenizer`` are loaded objects or sources."""

    def __init__(self, model_id: str, model: Any, tokenizer: Any) -> None:
        super().__init__(model_id, tokenizer)
        self._model = model

    @property
    def model(self) -> Any:
        """The transformers model."""
        return self._model.model() if isinstance(self._model, PretrainedSource) else self._model

    @property
    def is_encoder_decoder(self) -> bool:
        """Whether the output is a text of its own rather than a continuation."""
        return bool(self.model.config.is_encoder_decoder)

    @property
    def context_size(self) -> int | None:
        """How many tokens the model holds, if that is known. It does not load the weights."""
        config = (
            self._model.config()
            if isinstance(self._model, PretrainedSource)
            else self._model.config
        )
        return getattr(config.get_text_config(), "max_position_embeddings", None)

    def token_limit(self, prompt_tokens: int) -> int | None:
        """How many tokens may follow a prompt. A prompt that does not fit is an error."""
        context = self.context_size
        if not self.is_encoder_decoder or context is None:
            return room_after(prompt_tokens, context)
        room_after(prompt_tokens, context + 1)
        return context - 1  # The decoder has a context of its own, and a start token.

    def resolve(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Fill in the model's own sampling settings, and refuse any that break the mark."""
        config = self.model.generation_config
        sampling = resolve_sampling(config.to_dict(), settings)
        if unknown := [
            name for name in sampling if not hasattr(config, name) and name not in _HOOKS
        ]:
            raise InputError(f"transformers has no generation setting named {unknown[0]!r}.")
        return sampling

    def generate(self, jobs: Sequence[Job], sampling: Mapping[str, Any]) -> None:
        """Feed each job's completion until it is done."""
        from bimark_provenance.backends.transformers.decoding import decode_batch

        for batch in self._batches(jobs):
            decode_batch(self.model, self.tokenizer, batch, sampling)

    def _batches(self, jobs: Sequence[Job]) -> list[list[Job]]:
        """Every row advances until the last one ends, which can take it past the context.

        Nobody reads it by then, but a model that looks its positions up in a table would fail.
        """
        context, config = self.context_size, self.model.config.get_text_config()
        rotary = (getattr(config, "rope_parameters", None) or {}).get("rope_type")
        if context is None or self.is_encoder_decoder or rotary in _FOR_ANY_POSITION:
            return [list(jobs)]
        batches: list[list[Job]] = []
        for job in sorted(jobs, key=lambda job: -job.completion.max_tokens):
            if batches and len(job.prompt) + batches[-1][0].completion.max_tokens <= context:
                batches[-1].append(job)
            else:
                batches.append([job])
        return batches
