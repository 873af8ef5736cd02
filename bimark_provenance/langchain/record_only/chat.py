"""``RecordOnlyChat``, which records another chat model's replies."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from functools import partial
from typing import Any, Self

from langchain_core.callbacks.manager import BaseRunManager
from langchain_core.language_models import BaseChatModel, LanguageModelInput
from langchain_core.language_models.base import LangSmithParams
from langchain_core.messages import AIMessage, BaseMessage
from langchain_core.outputs import ChatGenerationChunk, ChatResult
from langchain_core.runnables import Runnable, RunnableParallel, RunnableSequence
from langchain_core.runnables.base import RunnableBindingBase
from pydantic import ConfigDict, Field, model_validator

from bimark_provenance.generation.background import AsyncRecording, in_thread
from bimark_provenance.langchain.callers import caller_of
from bimark_provenance.langchain.record_only.clients import prober_of, with_logprobs
from bimark_provenance.langchain.record_only.collector import ReplyCollector
from bimark_provenance.langchain.record_only.prompts import prompt_of
from bimark_provenance.langchain.record_only.public_calls import call_target
from bimark_provenance.langchain.recorded import RecordedChatModel
from bimark_provenance.langchain.settings import without_unknown
from bimark_provenance.logprobs.probe import ProbeProgress, ProbeResult
from bimark_provenance.recording import Recording

_Chain = Runnable[Any, Any]

# LangChain acts on these around a model's own code, so the wrapper has to have them.
_COPIED_FIELDS = (
    *("name", "callbacks", "tags", "metadata", "verbose", "rate_limiter", "output_version"),
    *("disable_streaming", "require_finish_signal", "profile"),
)


class RecordOnlyChat(RecordedChatModel):
    """Records the replies of any chat model, unchanged and without a watermark.

    Make one with ``wrap(model, record_only=True)``. It takes the fields of ``RecordingSettings``.

    An audit finds such a reply by its wording. For ``ChatOllama`` and ``ChatOpenAI``, the match has
    a bound once :meth:`probe` has passed. For any other model it is only a lead, without a bound.
    """

    model_config = ConfigDict(hide_input_in_errors=True)

    model: BaseChatModel = Field(exclude=True, repr=False)
    """The model that writes the replies."""
    model_id: str | None = None
    """The name that records carry. By default, the model's own."""

    @model_validator(mode="before")
    @classmethod
    def _warn_of_unknown(cls, values: dict[str, Any]) -> dict[str, Any]:
        return without_unknown(cls, values)

    @model_validator(mode="after")
    def _copy_fields(self) -> Self:
        own_name = self.model._get_ls_params().get("ls_model_name")
        self.model_id = self.model_id or own_name or type(self.model).__name__
        self.model = self.model.model_copy(update={"cache": False})
        for name in _COPIED_FIELDS:
            theirs, ours = getattr(self.model, name, None), getattr(self, name, None)
            if isinstance(theirs, list) and isinstance(ours, list):
                setattr(self, name, [*(it for it in theirs if it not in ours), *ours])
            elif name == "metadata":
                self.metadata = {**(theirs or {}), **(ours or {})}
            elif theirs is not None and (name not in self.model_fields_set or ours is None):
                setattr(self, name, theirs)
        return self

    @property
    def _llm_type(self) -> str:
        return self.model._llm_type  # Middleware goes by it.

    @property
    def _identifying_params(self) -> dict[str, Any]:
        return {"model": self.model_id, "watermarked": False}

    def probe(
        self,
        *,
        announce: Callable[[str], None] | None = None,
        progress: ProbeProgress | None = None,
    ) -> ProbeResult:
        """Test the model's server, as ``bimark probe`` does, with the model's own client.

        The result is true if new replies can have a bound. Unless ``announce`` and ``progress``
        are given, what the probe will use and how far it has got go to standard error.
        """
        return self._opened_provenance()._run_probe([prober_of(self.model)], announce, progress)

    def bind_tools(
        self, tools: Sequence[Any], **kwargs: Any
    ) -> Runnable[LanguageModelInput, AIMessage]:
        """Bind tools in whatever form the wrapped model takes them."""
        return self.bind(**getattr(self.model.bind_tools(tools, **kwargs), "kwargs", {}))

    def with_structured_output(
        self, schema: Any = None, **kwargs: Any
    ) -> Runnable[LanguageModelInput, Any]:
        """The wrapped model's structured output, with its arguments and defaults, recorded."""
        theirs = self.model.with_structured_output(schema, **kwargs)
        return _with_model_replaced(theirs, self.model, self) or super().with_structured_output(
            schema, **kwargs
        )

    def get_token_ids(self, text: str) -> list[int]:
        """The ids of a text's tokens, as the wrapped model gives them."""
        return self.model.get_token_ids(text)

    def get_num_tokens(self, text: str) -> int:
        """Count tokens as the wrapped model does."""
        return self.model.get_num_tokens(text)

    def get_num_tokens_from_messages(self, *args: Any, **kwargs: Any) -> int:
        """Count tokens as the wrapped model does."""
        return self.model.get_num_tokens_from_messages(*args, **kwargs)

    def _generate(
        self, messages: list[BaseMessage], stop: Any = None, run_manager: Any = None, **kwargs: Any
    ) -> ChatResult:
        start = self._record_starter(messages, run_manager, kwargs)
        with start() as recording:
            collector = ReplyCollector(recording)
            generate = self._call_target("invoke", collector)._generate
            managed = collector.manager_argument(generate, run_manager)
            result: ChatResult = generate(messages, stop=stop, **managed, **kwargs)
            collector.finish(result, start)
        return result

    async def _agenerate(
        self, messages: list[BaseMessage], stop: Any = None, run_manager: Any = None, **kwargs: Any
    ) -> ChatResult:
        start = self._record_starter(messages, run_manager, kwargs)
        async with AsyncRecording(start) as recording:
            collector = ReplyCollector(recording)
            generate = self._call_target("ainvoke", collector)._agenerate
            managed = collector.manager_argument(generate, run_manager)
            result: ChatResult = await generate(messages, stop=stop, **managed, **kwargs)
            await in_thread(partial(collector.finish, result, start))
        return result

    def _stream(
        self, messages: list[BaseMessage], stop: Any = None, run_manager: Any = None, **kwargs: Any
    ) -> Iterator[ChatGenerationChunk]:
        with self._record_starter(messages, run_manager, kwargs)() as recording:
            collector = ReplyCollector(recording)
            chunks = self._call_target("stream", collector)._stream(messages, stop=stop, **kwargs)
            yield from map(collector.take, chunks)
            collector.require_complete(self)
        yield collector.last_chunk()

    async def _astream(
        self, messages: list[BaseMessage], stop: Any = None, run_manager: Any = None, **kwargs: Any
    ) -> AsyncIterator[ChatGenerationChunk]:
        async with AsyncRecording(self._record_starter(messages, run_manager, kwargs)) as recording:
            collector = ReplyCollector(recording)
            chunks = self._call_target("astream", collector)._astream(messages, stop=stop, **kwargs)
            async for chunk in chunks:
                yield collector.take(chunk)
            collector.require_complete(self)
        yield collector.last_chunk()

    def _should_stream(self, **kwargs: Any) -> bool:
        return not self._streaming_disabled(**kwargs) and self.model._should_stream(**kwargs)

    def _should_use_protocol_streaming(self, **kwargs: Any) -> bool:
        ours = super()._should_use_protocol_streaming(**kwargs)
        return ours and self.model._should_stream(**kwargs | {"stream": kwargs.get("stream", True)})

    def _combine_llm_outputs(self, outputs: list[dict[str, Any] | None], /) -> dict[str, Any]:
        return self.model._combine_llm_outputs(outputs)

    def _get_ls_params(self, stop: list[str] | None = None, **kwargs: Any) -> LangSmithParams:
        return self.model._get_ls_params(stop=stop, **kwargs)

    def _get_invocation_params(self, stop: Any = None, **kwargs: Any) -> dict[str, Any]:
        """Tracers get these, so the model has to be able to leave secrets out."""
        return self.model._get_invocation_params(stop=stop, **kwargs) | {"watermarked": False}

    def _requires_finish_signal(self) -> bool:
        asked = self.require_finish_signal
        return self.model._requires_finish_signal() if asked is None else asked

    def _call_target(self, public: str, collector: ReplyCollector) -> Any:
        model = with_logprobs(self.model, collector.logprobs, is_async=public.startswith("a"))
        return call_target(model, public)

    def _record_starter(
        self, messages: list[BaseMessage], manager: BaseRunManager | None, kwargs: dict[str, Any]
    ) -> Callable[[], Recording]:
        names = ("temperature", "top_p", "top_k", "max_tokens")
        sampling = {name: kwargs.get(name, getattr(self.model, name, None)) for name in names}
        model_id, prompt = str(self.model_id), prompt_of(messages, kwargs)
        return partial(caller_of(self, manager).start, model_id, prompt, sampling)


def _with_model_replaced(chain: _Chain, model: _Chain, wrapper: _Chain) -> _Chain | None:
    """The chain with the wrapper in the model's place, or None if the model is not found in it."""
    if chain is model:
        return wrapper
    if isinstance(chain, RunnableBindingBase):
        bound = _with_model_replaced(chain.bound, model, wrapper)
        return bound and chain.model_copy(update={"bound": bound})
    if isinstance(chain, RunnableSequence):
        steps = _replaced_in(dict(enumerate(chain.steps)), model, wrapper)
        return RunnableSequence(*steps.values(), name=chain.name) if steps else None
    if isinstance(chain, RunnableParallel):
        branches = _replaced_in(dict(chain.steps__), model, wrapper)
        return RunnableParallel(branches) if branches else None
    return None


def _replaced_in(
    steps: dict[Any, _Chain], model: _Chain, wrapper: _Chain
) -> dict[Any, _Chain] | None:
    found = {name: _with_model_replaced(step, model, wrapper) for name, step in steps.items()}
    changed = {name: step for name, step in found.items() if step is not None}
    return steps | changed if changed else None
