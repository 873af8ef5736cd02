"""Pick the backend for what a caller gave as their model."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from bimark_provenance.backends.base import Backend
from bimark_provenance.backends.transformers.backend import TransformersBackend
from bimark_provenance.backends.transformers.loading import Source
from bimark_provenance.errors import InputError


def choose_backend(
    model: Any,
    *,
    tokenizer: Any = None,
    model_id: str | None = None,
    options: Mapping[str, Any] | None = None,
    base_url: str | None = None,
    api_key: str | None = None,
    timeout: float | None = None,
    max_retries: int = 2,
) -> Backend:
    """A vLLM server if there is a ``base_url``, and transformers otherwise. Nothing loads yet."""
    model, tokenizer = (
        Source.shared(os.fspath(given), options or {})
        if isinstance(given, str | os.PathLike)
        else given
        for given in (model, tokenizer)
    )
    if isinstance(model, Source):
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
