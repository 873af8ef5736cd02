"""Accept what ``HuggingFacePipeline`` and ``ChatHuggingFace`` accept, reusing loaded weights."""

from __future__ import annotations

from typing import Any

from bimark_provenance.backends.sampling import chosen_settings, normalise
from bimark_provenance.errors import InputError

#: Pipeline options that concern its output format, which is always just the new text here.
PIPELINE_ONLY = ("return_full_text", "skip_prompt", "clean_up_tokenization_spaces", "batch_size")

_CHAT_SETTINGS = ("temperature", "top_p", "max_tokens", "seed", "stop")
_LANGCHAIN_SETTINGS = ("name", "callbacks", "tags", "metadata", "rate_limiter")


def translate_arguments(arguments: dict[str, Any]) -> dict[str, Any]:
    """Rewrite ``llm=``, ``pipeline=`` and a lone ``model_id=`` as this package's arguments."""
    arguments = dict(arguments)
    arguments.pop("stream_usage", None)  # Usage is always reported.
    inherited: dict[str, Any] = {}
    if (llm := arguments.pop("llm", None)) is not None:
        inherited = _from_llm(llm)
    elif (pipeline := arguments.pop("pipeline", None)) is not None:
        inherited = _from_pipeline(pipeline)
    elif "model" not in arguments and "model_id" in arguments:
        arguments["model"] = arguments.pop("model_id")
    settings = inherited.get("pipeline_kwargs", {}) | normalise(
        arguments.get("pipeline_kwargs") or {}
    )
    for alias, name in (("max_new_tokens", "max_tokens"), ("stop_sequences", "stop")):
        if alias in arguments:
            inherited.pop(name, None)
    given = {name: value for name, value in arguments.items() if value is not None}
    return inherited | given | {"pipeline_kwargs": settings}


def arguments_of(model: Any) -> dict[str, Any]:
    """The arguments that rebuild a ``HuggingFacePipeline`` or a ``ChatHuggingFace`` over one."""
    common = {name: value for name in _LANGCHAIN_SETTINGS if (value := getattr(model, name, None))}
    if hasattr(model, "pipeline"):
        return common | {"llm": model}
    of_model = {name: getattr(model, name) for name in (*_CHAT_SETTINGS, "tokenizer")}
    return common | of_model | {"llm": model.llm} | ({"streaming": True} if model.streaming else {})


def _from_llm(llm: Any) -> dict[str, Any]:
    if hasattr(llm, "on_greedy"):  # A BiMarkLLM, as in ChatBiMark(llm=BiMarkLLM(...)).
        return {name: getattr(llm, name) for name in llm.model_fields_set} | {
            "model": llm.model,
            "model_id": llm.model_id,
        }
    if getattr(llm, "pipeline", None) is None:
        raise InputError(
            f"{type(llm).__name__} exposes no logits, so it cannot be watermarked. Use "
            "wrap(model, record_only=True) to register its replies without a mark."
        )
    found = _from_pipeline(llm.pipeline)
    found["pipeline_kwargs"] |= normalise(llm.pipeline_kwargs or {})
    return found | {"batch_size": llm.batch_size, "model_id": llm.model_id or None}


def _from_pipeline(pipeline: Any) -> dict[str, Any]:
    """The task's defaults, under the model's own settings, under the caller's."""
    of_model = chosen_settings(pipeline.model.generation_config)
    defaults = getattr(pipeline, "_generation_defaults", {})
    # Older releases of transformers merge all three into the pipeline's generation_config.
    chosen = dict(getattr(pipeline, "_generate_kwargs", vars(pipeline)))
    config = chosen_settings(chosen.pop("generation_config", None))
    settings = (
        {name: value for name, value in defaults.items() if name not in of_model}
        | {name: value for name, value in config.items() if of_model.get(name) != value}
        | (chosen if hasattr(pipeline, "_generate_kwargs") else {})
        | getattr(pipeline, "_forward_params", {})
    )
    settings.pop("tokenizer", None)
    return {
        "model": pipeline.model,
        "tokenizer": pipeline.tokenizer,
        "pipeline_kwargs": normalise(settings),
    }
