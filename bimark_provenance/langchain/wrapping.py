"""One call from the model that you have to one that is marked or recorded."""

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
from bimark_provenance.langchain.recorded import unrecorded_in
from bimark_provenance.langchain.settings import RecordingSettings


def wrap(model: Any, *, record_only: bool = False, **kwargs: Any) -> Any:
    """Take over a ``HuggingFacePipeline`` or ``ChatHuggingFace``, reusing its loaded weights.

    A model gives a ``ChatBiMark``, a ``BiMarkLLM`` or a ``RecordOnlyChat``. One with bound
    settings, tools, retries or fallbacks gives the same around the new model.

    Args:
        model: The model that you use now.
        record_only: Register any chat model's replies without marking them. This must be asked
            for, so that text never goes unmarked by surprise.
        **kwargs: Fields of the new model, such as ``provenance``.
    """

    def again(inner: Any) -> Any:
        return wrap(inner, record_only=record_only, **kwargs)

    if isinstance(model, RunnableBindingBase):
        bound = again(model.bound)
        if isinstance(bound, ChatBiMark) and model.kwargs.get("tools"):
            # This refuses tools that the template cannot take, as binding them here would.
            bound.bind_tools(model.kwargs["tools"], tool_choice=model.kwargs.get("tool_choice"))
        return model.model_copy(update={"bound": bound})
    if isinstance(model, RunnableWithFallbacks):
        first, *others = (
            again(runnable) if unrecorded_in(runnable) else runnable for runnable in model.runnables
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
