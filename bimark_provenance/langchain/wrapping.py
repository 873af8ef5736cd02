"""``wrap``, which turns a LangChain model into one that is marked or recorded."""

import sys
from typing import Any

from langchain_core.language_models import BaseChatModel
from langchain_core.runnables import RunnableSequence, RunnableWithFallbacks
from langchain_core.runnables.base import RunnableBindingBase

from bimark_provenance.errors import InputError
from bimark_provenance.langchain.chat import ChatBiMark
from bimark_provenance.langchain.huggingface import arguments_of
from bimark_provenance.langchain.llm import BiMarkLLM
from bimark_provenance.langchain.record_only import RecordOnlyChat
from bimark_provenance.langchain.recorded import unrecorded_models
from bimark_provenance.langchain.settings import RecordingSettings


def wrap(model: Any, *, record_only: bool = False, **kwargs: Any) -> Any:
    """Turn the LangChain model that you use now into one that is marked, or only recorded.

    A ``ChatHuggingFace`` gives a ``ChatBiMark``, and a ``HuggingFacePipeline`` a ``BiMarkLLM``.
    Both reuse the loaded weights. With ``record_only``, any chat model gives a ``RecordOnlyChat``.
    Bound settings, tools, retries and fallbacks are kept around the new model.

    Args:
        model: The model to wrap. It cannot be a chain.
        record_only: Record any chat model's replies without marking them. This must be asked
            for, so that text never goes unmarked by surprise.
        **kwargs: Fields of the new model, such as ``provenance``.
    """

    def wrap_inner(inner: Any) -> Any:
        return wrap(inner, record_only=record_only, **kwargs)

    if isinstance(model, RunnableBindingBase):
        bound = wrap_inner(model.bound)
        if isinstance(bound, ChatBiMark) and model.kwargs.get("tools"):
            # This refuses tools that the template cannot take, as binding them here would.
            bound.bind_tools(model.kwargs["tools"], tool_choice=model.kwargs.get("tool_choice"))
        return model.model_copy(update={"bound": bound})
    if isinstance(model, RunnableWithFallbacks):
        first, *others = (
            wrap_inner(runnable) if unrecorded_models(runnable) else runnable
            for runnable in model.runnables
        )
        return model.model_copy(update={"runnable": first, "fallbacks": others})
    if isinstance(model, RunnableSequence):
        raise InputError(
            "wrap() takes a model, not a chain. Wrap the model, and build the chain, or call "
            "with_structured_output, on the result."
        )
    if isinstance(model, RecordingSettings):
        raise InputError("This model is already recorded.")
    if record_only:
        if not isinstance(model, BaseChatModel):
            raise InputError(f"record_only needs a chat model, not {type(model).__name__}.")
        anthropic = sys.modules.get("langchain_anthropic")
        if anthropic is not None and isinstance(model, anthropic.ChatAnthropic):
            from bimark_provenance.langchain.record_only.anthropic import RecordOnlyAnthropic

            return RecordOnlyAnthropic(model=model, **kwargs)
        return RecordOnlyChat(model=model, **kwargs)
    if getattr(model, "pipeline", None) is not None:
        return BiMarkLLM(**arguments_of(model) | kwargs)
    if getattr(getattr(model, "llm", None), "pipeline", None) is not None:
        return ChatBiMark(**arguments_of(model) | kwargs)
    raise InputError(
        f"{type(model).__name__} exposes no logits, so it cannot be watermarked. Pass "
        "record_only=True to register its replies without a mark."
    )
