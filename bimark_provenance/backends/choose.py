"""Pick the backend, or the assist, for what a caller gave as their model."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, Literal, get_args

from bimark_provenance.backends.assist import LocalAssist
from bimark_provenance.backends.base import Backend
from bimark_provenance.backends.llama_cpp.assist import GgufAssist
from bimark_provenance.backends.llama_cpp.backend import LlamaCppBackend
from bimark_provenance.backends.llama_cpp.ollama import PREFIX, OllamaSource
from bimark_provenance.backends.llama_cpp.source import GgufSource
from bimark_provenance.backends.loading.pretrained import PretrainedSource
from bimark_provenance.backends.loading.sources import hub_options
from bimark_provenance.backends.transformers.assist import ModelAssist
from bimark_provenance.backends.transformers.backend import TransformersBackend
from bimark_provenance.errors import InputError

Engine = Literal["transformers", "llama.cpp"]


def choose_backend(
    model: Any,
    *,
    engine: Engine = "transformers",
    tokenizer: Any = None,
    model_id: str | None = None,
    options: Mapping[str, Any] | None = None,
    base_url: str | None = None,
    api_key: str | None = None,
    timeout: float | None = None,
    max_retries: int = 2,
) -> Backend:
    """A vLLM server if there is a ``base_url``, and the ``engine`` otherwise. Nothing loads yet."""
    if engine not in get_args(Engine):
        raise InputError(f"engine must be 'transformers' or 'llama.cpp', not {engine!r}.")
    if engine == "llama.cpp" or is_ollama_model(model):
        if base_url is not None:
            raise InputError(
                "The llama.cpp engine runs in this process, and a base URL names a vLLM server. "
                "Give only one. llama-server and Ollama cannot mark, so wrap a client of theirs "
                "with record_only=True."
            )
        return _on_llama_cpp(model, tokenizer, model_id, options or {})
    model, tokenizer = (
        PretrainedSource.shared(os.fspath(given), options or {})
        if isinstance(given, str | os.PathLike)
        else given
        for given in (model, tokenizer)
    )
    if isinstance(model, PretrainedSource):
        model_id = model_id or model.model_id
        tokenizer = model if tokenizer is None else tokenizer
    elif not hasattr(model, "generate") or base_url:
        raise InputError(
            'model must be a hub id, a folder, a .gguf file or "demo"; without base_url it may '
            "also be a loaded transformers model."
        )
    elif tokenizer is None:
        raise InputError("A loaded model needs its tokenizer too: pass tokenizer=.")
    model_id = model_id or model.name_or_path or type(model).__name__
    if base_url is None:
        return TransformersBackend(model_id, model, tokenizer)
    from bimark_provenance.backends.vllm.client import VllmBackend

    return VllmBackend(
        model_id,
        model,
        tokenizer,
        base_url,
        api_key=api_key,
        timeout=timeout,
        max_retries=max_retries,
    )


def is_ollama_model(model: object) -> bool:
    """Whether a model is named as one that Ollama has pulled, which only llama.cpp can run."""
    return isinstance(model, str) and model.startswith(PREFIX)


def assist_of(backend: Backend) -> LocalAssist | None:
    """A backend's own model as an assist, or None if that is on a server."""
    if isinstance(backend, LlamaCppBackend):
        return GgufAssist(backend.source, backend.tokenizer)
    if isinstance(backend, TransformersBackend):
        return ModelAssist(backend.model, backend.tokenizer)
    return None


@lru_cache(maxsize=1)
def load_assist(model: str, engine: Engine = "transformers") -> LocalAssist | None:
    """Load a hub id, a folder, a GGUF file or ``"demo"``, and keep it for the next audit."""
    return assist_of(choose_backend(model, engine=engine))


def _on_llama_cpp(
    model: Any, tokenizer: Any, model_id: str | None, options: Mapping[str, Any]
) -> Backend:
    if isinstance(model, str | os.PathLike):
        source = OllamaSource if is_ollama_model(model) else GgufSource
        model = source.shared(os.fspath(model), options)
    if not isinstance(model, GgufSource):
        raise InputError(
            'With engine="llama.cpp", model must be a .gguf file, a folder or hub id that holds '
            'one, or "demo". It cannot be a loaded model.'
        )
    if isinstance(tokenizer, str | os.PathLike):
        # The revision is one of the model's repository, and the tokenizer is in another.
        hub = {name: value for name, value in hub_options(options).items() if name != "revision"}
        tokenizer = PretrainedSource.shared(os.fspath(tokenizer), hub)
    return LlamaCppBackend(model_id or model.model_id, model, tokenizer)
