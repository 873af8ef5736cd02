"""What every backend is given, and what it must do."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

from bimark_provenance.backends.completion import Completion
from bimark_provenance.errors import BackendError
from bimark_provenance.keys.mark import Mark
from bimark_provenance.replies.preamble import Preamble
from bimark_provenance.text.tokenizer import StoredTokenizer
from bimark_provenance.watermark import Marker

NO_DISTRIBUTION = (
    "The logits held NaN or infinity, or left no token to choose. Check repetition_penalty and "
    "any other setting that changes them, and whether the model overflows in half precision."
)


def unmarkable_error() -> BackendError:
    """The error of a reply whose logits hold no distribution."""
    return BackendError(f"The reply cannot be marked. {NO_DISTRIBUTION}")


@dataclass(frozen=True, repr=False)
class Job:
    """One prompt, its mark, where its tokens go, and any grammar that they must follow.

    If it ``wraps_up``, a backend that can do so closes the grammar's JSON before tokens run out.
    """

    prompt: list[int]
    mark: Mark
    completion: Completion
    grammar: str | None = None
    wraps_up: bool = False

    def marker(self) -> Marker | None:
        """Fresh state for marking the answer."""
        tokenizer, reader = self.completion.tokenizer, self.completion.reader
        return self.mark.marker(partial(Preamble, tokenizer, reader.channels) if reader else None)


class Backend(Protocol):
    """A model that can apply the watermark. Loading is deferred until a member needs it."""

    @property
    def model_id(self) -> str:
        """The name that records carry."""

    @property
    def tokenizer(self) -> Any:
        """The transformers tokenizer, for its chat template."""

    @property
    def stored_tokenizer(self) -> StoredTokenizer:
        """The same tokenizer as the registry keeps it."""

    @property
    def is_encoder_decoder(self) -> bool:
        """Whether the output is a text of its own rather than a continuation."""

    @property
    def context_size(self) -> int | None:
        """How many tokens the model holds, if that is known. It does not load the weights."""

    def token_limit(self, prompt_tokens: int) -> int | None:
        """How many tokens may follow a prompt. A prompt that does not fit is an error."""

    def resolve(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Fill in the model's own sampling settings, and refuse any that break the mark."""

    def generate(self, jobs: Sequence[Job], sampling: Mapping[str, Any]) -> None:
        """Feed each job's completion until it is done. One job's failure goes to its ``fail``."""
