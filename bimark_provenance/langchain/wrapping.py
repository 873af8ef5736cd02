"""One call from the model that you have to one that is marked or recorded."""

from typing import Any

from langchain_core.language_models import BaseChatModel

from bimark_provenance.errors import InputError
from bimark_provenance.langchain.chat import ChatBiMark
from bimark_provenance.langchain.huggingface import arguments_of
from bimark_provenance.langchain.llm import BiMarkLLM
from bimark_provenance.langchain.record_only import RecordOnlyChat
from bimark_provenance.langchain.recorded import Recorded


def wrap(
    model: Any, *, record_only: bool = False, **kwargs: Any
) -> ChatBiMark | BiMarkLLM | RecordOnlyChat:
    """Take over a ``HuggingFacePipeline`` or ``ChatHuggingFace``, reusing its loaded weights.

    Args:
        model: The model that you use now.
        record_only: Register any chat model's replies without marking them. This must be asked
            for, so that text never goes unmarked by surprise.
        **kwargs: Fields of the new model, such as ``provenance``.
    """
    if isinstance(model, Recorded):
        raise InputError("This model is already recorded.")
    if record_only:
        if not isinstance(model, BaseChatModel):
            raise InputError(f"record_only needs a chat model, not {type(model).__name__}.")
        return RecordOnlyChat(model=model, **kwargs)
    if getattr(model, "pipeline", None) is not None:
        return BiMarkLLM(**arguments_of(model) | kwargs)
    if getattr(getattr(model, "llm", None), "pipeline", None) is not None:
        return ChatBiMark(**arguments_of(model) | kwargs)
    raise InputError(
        f"{type(model).__name__} exposes no logits, so it cannot be watermarked. Pass "
        "record_only=True to register its replies without a mark."
    )
