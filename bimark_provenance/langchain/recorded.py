"""The bases of the recorded models, which find each call's user on every path through LangChain."""

from __future__ import annotations

import uuid
import warnings
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import aclosing, closing
from typing import TYPE_CHECKING, Any, cast

from langchain_core.callbacks import BaseCallbackManager
from langchain_core.language_models import BaseChatModel, BaseLanguageModel, LanguageModelInput
from langchain_core.language_models.chat_models import _ChatModelBinding
from langchain_core.messages import AIMessageChunk
from langchain_core.outputs import ChatResult
from langchain_core.runnables import RunnableConfig, RunnableWithFallbacks, ensure_config

from bimark_provenance.errors import UnmarkedOutputWarning
from bimark_provenance.langchain.callers import run_context, with_identity
from bimark_provenance.langchain.identity import Run
from bimark_provenance.langchain.settings import RecordingSettings

UNRECORDED_ADVICE = "Use ChatBiMark, or wrap(model, record_only=True)."


class _Binding(_ChatModelBinding):  # type: ignore[no-redef]
    """A recorded model with settings or tools, which still warns of unrecorded fallbacks."""

    def with_fallbacks(self, fallbacks: Sequence[Any], **kwargs: Any) -> Any:
        _warn_of_unrecorded(fallbacks)
        return super().with_fallbacks(fallbacks, **kwargs)


class RecordedModel(RecordingSettings):
    """The base of every recorded model. It must come before LangChain's class among the bases."""

    if not TYPE_CHECKING:  # Callers keep LangChain's own signatures.

        def invoke(self, input: Any, config: RunnableConfig | None = None, **kwargs: Any) -> Any:
            """Write one reply, whose record is committed before it is returned."""
            return super().invoke(input, with_identity(self, config), **kwargs)

        async def ainvoke(
            self, input: Any, config: RunnableConfig | None = None, **kwargs: Any
        ) -> Any:
            """:meth:`invoke` for asyncio."""
            return await super().ainvoke(input, with_identity(self, config), **kwargs)

        def stream_events(
            self, input: Any, config: RunnableConfig | None = None, **kwargs: Any
        ) -> Any:
            """Stream a reply as LangChain's events."""
            return super().stream_events(input, with_identity(self, config), **kwargs)

        def astream_events(
            self, input: Any, config: RunnableConfig | None = None, **kwargs: Any
        ) -> Any:
            """:meth:`stream_events` for asyncio."""
            return super().astream_events(input, with_identity(self, config), **kwargs)

        def with_fallbacks(self, fallbacks: Sequence[Any], **kwargs: Any) -> Any:
            """Add models to try if this one fails, with a warning for each that records nothing."""
            _warn_of_unrecorded(fallbacks)
            return super().with_fallbacks(fallbacks, **kwargs)


class RecordedChatModel(RecordedModel, BaseChatModel):
    """The base of both chat models.

    LangChain calls a chat model's ``_stream`` without a run manager, so this passes the run in a
    context variable. That is set only while LangChain's own code runs, never across a ``yield``.
    Streams that are read in turn by one thread therefore cannot see each other's user.
    """

    # Without this, LangChain's agents expect the field `model` to be text.
    @property
    def model_name(self) -> str:
        """The model's name, as its records carry it."""
        return str(getattr(self, "model_id", ""))

    def bind(self, **kwargs: Any) -> _Binding:
        """The same model, with these arguments added to every call."""
        return _Binding(bound=self, kwargs=kwargs, config={})

    def stream(
        self,
        input: LanguageModelInput,
        config: RunnableConfig | None = None,
        *,
        stop: list[str] | None = None,
        **kwargs: Any,
    ) -> Iterator[AIMessageChunk]:
        """Stream a reply. Its record is committed before the first chunk."""
        config, run = self._prepare(config)
        with closing(cast(Any, super().stream(input, config, stop=stop, **kwargs))) as chunks:
            while True:
                with run_context(run):
                    chunk = next(chunks, None)
                if chunk is None:
                    return
                yield chunk

    async def astream(
        self,
        input: LanguageModelInput,
        config: RunnableConfig | None = None,
        *,
        stop: list[str] | None = None,
        **kwargs: Any,
    ) -> AsyncIterator[AIMessageChunk]:
        """:meth:`stream` for asyncio."""
        config, run = self._prepare(config)
        chunks = cast(Any, super().astream(input, config, stop=stop, **kwargs))
        async with aclosing(chunks):
            while True:
                with run_context(run):
                    chunk = await anext(chunks, None)
                if chunk is None:
                    return
                yield chunk

    def _generate_with_cache(
        self, messages: Any, stop: Any = None, run_manager: Any = None, **kwargs: Any
    ) -> ChatResult:
        with run_context(run_manager and Run.of(run_manager)):
            return super()._generate_with_cache(messages, stop, run_manager, **kwargs)

    async def _agenerate_with_cache(
        self, messages: Any, stop: Any = None, run_manager: Any = None, **kwargs: Any
    ) -> ChatResult:
        with run_context(run_manager and Run.of(run_manager)):
            return await super()._agenerate_with_cache(messages, stop, run_manager, **kwargs)

    def _prepare(self, given: RunnableConfig | None) -> tuple[RunnableConfig, Run]:
        """The same run that LangChain's callback manager is about to be given."""
        config = ensure_config(with_identity(self, given))
        run_id = config["run_id"] = config.get("run_id") or uuid.uuid4()
        parent = config.get("callbacks")
        parent = parent if isinstance(parent, BaseCallbackManager) else BaseCallbackManager([])
        metadata = (self.metadata or {}) | parent.inheritable_metadata | config["metadata"]
        tags = [*parent.inheritable_tags, *config["tags"], *(self.tags or ())]
        return config, Run(run_id, metadata, tags)


def models_in(runnable: Any) -> Iterator[Any]:
    """Every language model that may write a runnable's output, the first choice first."""
    if isinstance(runnable, BaseLanguageModel):
        yield runnable
    elif isinstance(runnable, RunnableWithFallbacks):
        for choice in runnable.runnables:
            yield from models_in(choice)
    else:
        fields = vars(runnable) if hasattr(runnable, "__dict__") else {}
        steps = getattr(runnable, "steps", None) if "first" in fields else None
        for inner in steps or [fields[key] for key in ("bound", "default") if key in fields]:
            yield from models_in(inner)


def unrecorded_models(runnable: Any) -> list[Any]:
    """Those of :func:`models_in` that record nothing."""
    return [model for model in models_in(runnable) if not isinstance(model, RecordingSettings)]


def _warn_of_unrecorded(fallbacks: Sequence[Any]) -> None:
    for model in (model for fallback in fallbacks for model in unrecorded_models(fallback)):
        warnings.warn(
            f"The fallback {type(model).__name__} would write text that is neither marked nor "
            f"recorded. {UNRECORDED_ADVICE}",
            UnmarkedOutputWarning,
            stacklevel=3,
        )
