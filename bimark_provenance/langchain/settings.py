"""The Pydantic fields that the models share."""

from __future__ import annotations

import difflib
import uuid
import warnings
from collections.abc import Mapping
from typing import Any, Self, cast

from pydantic import (
    AliasChoices,
    BaseModel,
    ConfigDict,
    Field,
    PrivateAttr,
    SecretStr,
    field_validator,
    model_validator,
)

from bimark_provenance.backends.base import Backend
from bimark_provenance.backends.choose import Engine, choose_backend, is_ollama_model
from bimark_provenance.errors import InputError
from bimark_provenance.generation.caller import GreedyPolicy, MissingUserPolicy
from bimark_provenance.langchain.huggingface import translate_arguments
from bimark_provenance.langchain.identity import TENANT_KEY, FromMetadata
from bimark_provenance.provenance import Provenance


class RecordingSettings(BaseModel):
    """The fields of every model that records its replies."""

    model_config = ConfigDict(arbitrary_types_allowed=True, protected_namespaces=())

    provenance: Provenance | None = Field(default=None, exclude=True)
    """Where records are kept. By default, ``Provenance.open()`` at the first call."""
    user_id: str | int | uuid.UUID | None = Field(default=None, exclude=True, repr=False)
    """The user of every call that names none."""
    tenant: str | int | uuid.UUID | None = Field(default=None, exclude=True, repr=False)
    """The tenant of every call that names none."""
    user_id_from: FromMetadata = Field(default="user_id", exclude=True, repr=False)
    """The metadata key that holds the user id, or a function from the metadata to it."""
    tenant_from: FromMetadata = Field(default=TENANT_KEY, exclude=True, repr=False)
    """The same for the tenant. A call that names none uses the tenant of ``provenance``."""
    on_missing_user: MissingUserPolicy = "anonymous"
    """``"anonymous"`` records a call that names no user, and ``"refuse"`` raises an error."""
    cache: Any = Field(default=False, exclude=True)
    """Always off: a cache would hand one user the text that is recorded as another's."""

    _default_provenance: Provenance | None = PrivateAttr(default=None)

    @field_validator("cache")
    @classmethod
    def _refuse_cache(cls, cache: object) -> bool:
        if cache is not None and cache is not False:
            raise InputError("A cache would hand one user the text recorded as another's.")
        return False

    def _opened_provenance(self) -> Provenance:
        if self.provenance is None and self._default_provenance is None:
            self._default_provenance = Provenance.open()
        return cast(Provenance, self.provenance or self._default_provenance)


class GenerationSettings(BaseModel):
    """The fields of a model that marks its replies.

    Sampling settings left at None come from the model's own generation config.
    """

    # An error must not show a token or a key.
    model_config = ConfigDict(
        protected_namespaces=(), populate_by_name=True, hide_input_in_errors=True
    )

    model: Any = Field(exclude=True, repr=False)
    """A hub id, a folder, a ``.gguf`` file, ``"ollama:NAME"``, ``"demo"``, or a loaded model."""
    engine: Engine = "transformers"
    """What runs a local model. ``"llama.cpp"`` runs GGUF files, and needs no torch."""
    tokenizer: Any = Field(default=None, exclude=True, repr=False)
    """A hub id, a folder or a loaded tokenizer. It is needed only with a loaded model."""
    model_id: str | None = None
    """The name that records carry, and that a vLLM server serves. By default, the model's own."""
    model_kwargs: dict[str, Any] = Field(default_factory=dict, exclude=True, repr=False)
    """For ``from_pretrained``, such as ``dtype``, or for llama.cpp, such as ``n_ctx``."""

    temperature: float | None = None
    """0 means greedy decoding, which cannot be marked."""
    top_k: int | None = None
    """Sample from this many likeliest tokens, or 0 for all. It is 50 if the model sets none."""
    top_p: float | None = None
    """Sample from the likeliest tokens that together have this probability."""
    min_p: float | None = None
    """Leave out tokens whose probability is below this share of the likeliest one's."""
    repetition_penalty: float | None = None
    """Above 1, it makes tokens that have appeared already less likely."""
    do_sample: bool | None = None
    """False means greedy decoding. It is on unless the model's generation config turns it off."""
    seed: int | None = None
    """Fixes the sampling noise. Replies still differ by their watermarks, and keep no draws."""
    max_tokens: int | None = Field(
        default=None,
        validation_alias=AliasChoices(
            "max_tokens", "max_new_tokens", "max_completion_tokens", "num_predict"
        ),
    )
    """The most tokens in a reply. It is 512 if the model sets none."""
    min_tokens: int | None = Field(
        default=None, validation_alias=AliasChoices("min_tokens", "min_new_tokens")
    )
    """The fewest tokens that the model must write before it may end its reply."""
    stop: str | list[str] | None = Field(
        default=None, validation_alias=AliasChoices("stop", "stop_sequences")
    )
    """Strings that end a reply and are left out of it."""
    pipeline_kwargs: dict[str, Any] = Field(default_factory=dict, exclude=True, repr=False)
    """Any other generation settings, by the names that transformers gives them."""

    on_greedy: GreedyPolicy = "warn"
    """``"warn"`` records a greedy reply as unmarked, and ``"refuse"`` raises an error."""
    batch_size: int = Field(default=32, ge=1)
    """The most prompts that ``batch`` generates together."""
    streaming: bool | None = None
    """True makes ``invoke`` stream tokens to its callbacks."""

    base_url: str | None = Field(default=None, exclude=True, repr=False)
    """A vLLM server to generate on. Only the tokenizer is then loaded here."""
    api_key: SecretStr | None = Field(default=None, exclude=True, repr=False)
    """That server's API key."""
    timeout: float | None = None
    """Seconds after which a call fails."""
    max_retries: int = Field(default=2, ge=0)
    """How often to retry a server that has not yet sent any text."""

    _backend: Backend = PrivateAttr()

    @model_validator(mode="before")
    @classmethod
    def _check_arguments(cls, values: dict[str, Any]) -> dict[str, Any]:
        return without_unknown(cls, translate_arguments(values))

    @model_validator(mode="after")
    def _choose_backend(self) -> Self:
        self._backend = choose_backend(
            self.model,
            engine=self.engine,
            tokenizer=self.tokenizer,
            model_id=self.model_id,
            options=self.model_kwargs,
            base_url=self.base_url,
            api_key=self.api_key.get_secret_value() if self.api_key else None,
            timeout=self.timeout,
            max_retries=self.max_retries,
        )
        self.model_id = self._backend.model_id
        if is_ollama_model(self.model):
            self.engine = "llama.cpp"
        return self

    @classmethod
    def from_model_id(
        cls,
        model_id: str,
        task: str | None = None,
        *,
        device: int | str | None = None,
        device_map: Any = None,
        model_kwargs: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> Self:
        """Build a model from the arguments of ``HuggingFacePipeline.from_model_id``.

        ``task`` is ignored, since the model's config implies it.
        """
        if kwargs.pop("backend", "default") not in ("default", "pipeline"):
            raise InputError(
                "Only transformers' own backend exposes the logits that marking needs."
            )
        placement = device_map or ("cpu" if device == -1 else device)
        options = {
            **(model_kwargs or {}),
            **({} if placement is None else {"device_map": placement}),
        }
        return cls(model=model_id, model_kwargs=options, **kwargs)


def without_unknown(model: type[BaseModel], values: dict[str, Any]) -> dict[str, Any]:
    """Drop unknown arguments, and warn of each by name only, since a value may be a key."""
    known = set(model.model_fields)
    for field in model.model_fields.values():
        if alias := field.validation_alias:
            known |= set(map(str, alias.choices if isinstance(alias, AliasChoices) else [alias]))
    for name in sorted(values.keys() - known):
        nearest = difflib.get_close_matches(name, known, n=1, cutoff=0.5)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        message = f"{model.__name__} has no argument {name!r}, and ignores it.{hint}"
        warnings.warn(message, stacklevel=5)
    return {name: value for name, value in values.items() if name in known}
