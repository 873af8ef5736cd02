"""``ChatBiMark``, the chat model that marks its replies."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import aclosing, closing
from typing import TYPE_CHECKING, Any, Self

from langchain_core.callbacks import AsyncCallbackManagerForLLMRun, CallbackManagerForLLMRun
from langchain_core.callbacks.manager import BaseRunManager
from langchain_core.language_models import LanguageModelInput, ModelProfile
from langchain_core.language_models.base import LangSmithParams
from langchain_core.messages import AIMessage, BaseMessage
from langchain_core.outputs import ChatGeneration, ChatGenerationChunk, ChatResult
from langchain_core.runnables import Runnable
from langchain_core.tools import BaseTool
from langchain_core.utils.function_calling import convert_to_openai_tool
from pydantic import Field, model_validator

from bimark_provenance.errors import InputError
from bimark_provenance.generation import background
from bimark_provenance.generation.runner import Output, Request
from bimark_provenance.langchain.callers import caller_of
from bimark_provenance.langchain.marking import MarkingModel
from bimark_provenance.langchain.messages import ChunkBuilder, message_of, turns_of
from bimark_provenance.langchain.recorded import RecordedChatModel
from bimark_provenance.langchain.structured import as_response_format, structured_chain
from bimark_provenance.replies.options import ReplyOptions
from bimark_provenance.replies.template import ChatTemplate

_REPLY_OPTIONS = ("tools", "tool_choice", "parallel_tool_calls", "response_format", "wrap_up")
_TOKENS_PER_TURN = 4  # An estimate of what a template adds around a message.


class ChatBiMark(MarkingModel, RecordedChatModel):
    """A chat model whose every reply is watermarked and recorded.

    It runs a local model, or calls a vLLM server. Its fields are those of ``GenerationSettings``
    and ``RecordingSettings``. Name each call's user in the metadata of its config.

    Invoke:
        >>> llm = ChatBiMark(model="demo", temperature=0.8, max_tokens=200)
        >>> alice = {"metadata": {"user_id": "alice"}}
        >>> reply = llm.invoke("Write about tides.", config=alice)
        >>> reply.response_metadata["provenance"]["record_id"]

    Stream, with the record id and usage on the last chunk:
        >>> for chunk in llm.stream("Write about tides.", config=alice):
        ...     print(chunk.text, end="")

    Async:
        >>> reply = await llm.ainvoke("Write about tides.", config=alice)

    Batch, with a user for each item:
        >>> llm.batch(["Tides?", "Reefs?"], config=[alice, {"metadata": {"user_id": "bob"}}])
    """

    chat_template: str | None = Field(default=None, repr=False)
    """A Jinja template to use instead of the tokenizer's."""
    chat_template_kwargs: dict[str, Any] = Field(default_factory=dict, repr=False)
    """Variables for the template, such as ``enable_thinking``. A call's own are added to them."""

    @model_validator(mode="after")
    def _defer_profile(self) -> Self:
        """Nothing loads until it is needed, so ``__getattr__`` fills this field in."""
        if vars(self).get("profile") is None:
            vars(self).pop("profile", None)
        return self

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name == "profile":
                return vars(self).setdefault(name, self._resolve_profile())
            return super().__getattr__(name)

    @property
    def _llm_type(self) -> str:
        return "bimark-chat"

    def bind_tools(
        self,
        tools: Sequence[dict[str, Any] | type | Callable[..., Any] | BaseTool],
        *,
        tool_choice: dict[str, Any] | str | bool | None = None,
        **kwargs: Any,
    ) -> Runnable[LanguageModelInput, AIMessage]:
        """Offer tools through the chat template, which must support them.

        Args:
            tools: Functions, LangChain tools, Pydantic classes or schemas.
            tool_choice: ``"auto"``, ``"none"``, ``"any"`` or a tool's name. The last two force a
                call that fits its tool's schema.
            **kwargs: Settings for each call, such as ``parallel_tool_calls``.
        """
        schemas = [convert_to_openai_tool(tool, strict=kwargs.get("strict")) for tool in tools]
        kwargs.pop("strict", None)  # A forced call always fits its schema.
        if schemas:
            self._template(kwargs.get("chat_template_kwargs")).require_tools()
        kwargs |= {"tools": schemas, "tool_choice": tool_choice}
        _reply_options(kwargs)
        return self.bind(**kwargs)

    def with_structured_output(
        self,
        schema: dict[str, Any] | type | None = None,
        *,
        method: str | None = None,
        include_raw: bool = False,
        strict: bool | None = None,
        **kwargs: Any,
    ) -> Runnable[LanguageModelInput, Any]:
        """Constrain replies to a schema, and parse them.

        Args:
            schema: A Pydantic class, a ``TypedDict``, a JSON Schema or an OpenAI function.
            method: ``"function_calling"`` forces a call, and is the default if the template has
                tools. ``"json_schema"`` and ``"json_mode"`` make the answer itself JSON.
            include_raw: Return the message and any error beside the parsed value.
            strict: Has no effect, since the schema is always enforced.
            **kwargs: Settings for each call, such as ``max_tokens``. With ``wrap_up=False``, a
                reply that runs out of tokens is an error, and is not closed early with a warning.
        """
        if method is None:
            has_tools = self._template(kwargs.get("chat_template_kwargs")).dialect.has_tools
            method = "function_calling" if has_tools else "json_schema"
        return structured_chain(self, schema, method, include_raw, {"wrap_up": True} | kwargs)

    def get_num_tokens_from_messages(
        self, messages: list[BaseMessage], tools: Sequence[Any] | None = None, **kwargs: Any
    ) -> int:
        """The number of tokens in the prompt that these messages and tools make."""
        try:
            template = self._template(kwargs.get("chat_template_kwargs"))
            return self.get_num_tokens(
                template.text(turns_of(messages), _reply_options({"tools": tools}))
            )
        except InputError:  # Trimming counts parts of a conversation, which a template may refuse.
            return super().get_num_tokens_from_messages(messages) + _TOKENS_PER_TURN * len(messages)

    def _generate(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None = None,
        run_manager: CallbackManagerForLLMRun | None = None,
        **kwargs: Any,
    ) -> ChatResult:
        request = self._chat_request(messages, stop, run_manager, kwargs)
        return self._result(self._run(request))

    async def _agenerate(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None = None,
        run_manager: AsyncCallbackManagerForLLMRun | None = None,
        **kwargs: Any,
    ) -> ChatResult:
        request = await asyncio.to_thread(self._chat_request, messages, stop, run_manager, kwargs)
        return self._result(await self._arun(request))

    def _stream(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None = None,
        run_manager: CallbackManagerForLLMRun | None = None,
        **kwargs: Any,
    ) -> Iterator[ChatGenerationChunk]:
        request = self._chat_request(messages, stop, run_manager, kwargs)
        chunks = ChunkBuilder(self.model_id)
        with closing(background.stream(self._runner, request)) as parts:
            for part in parts:
                yield ChatGenerationChunk(message=chunks.of(part))

    async def _astream(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None = None,
        run_manager: AsyncCallbackManagerForLLMRun | None = None,
        **kwargs: Any,
    ) -> AsyncIterator[ChatGenerationChunk]:
        request = await asyncio.to_thread(self._chat_request, messages, stop, run_manager, kwargs)
        chunks = ChunkBuilder(self.model_id)
        async with aclosing(background.astream(self._runner, request)) as parts:
            async for part in parts:
                yield ChatGenerationChunk(message=chunks.of(part))

    def _get_ls_params(self, stop: list[str] | None = None, **kwargs: Any) -> LangSmithParams:
        params = super()._get_ls_params(stop=stop, **kwargs)
        params["ls_provider"] = "bimark"
        params["ls_model_name"] = kwargs.get("model") or self._backend.model_id
        return params

    def _resolve_profile(self) -> ModelProfile:
        profile = ModelProfile(
            name=self.model_name, text_inputs=True, text_outputs=True, temperature=True
        )
        profile |= {"image_inputs": False, "audio_inputs": False, "video_inputs": False}
        if context := self._backend.context_size:
            profile |= {"max_input_tokens": context - 1, "max_output_tokens": context - 1}
        if self.chat_template or self._backend.tokenizer.chat_template:
            dialect = self._template().dialect
            profile["tool_calling"] = profile["tool_choice"] = dialect.has_tools
            profile["reasoning_output"] = dialect.can_reason
            # Without this, an agent takes its response through a call, which models do best.
            if not dialect.has_tools:
                profile["structured_output"] = True
        return profile

    def _template(self, variables: Mapping[str, Any] | None = None) -> ChatTemplate:
        if not isinstance(variables or {}, Mapping):
            raise InputError("chat_template_kwargs must be a mapping.")
        merged = {**self.chat_template_kwargs, **(variables or {})}
        return ChatTemplate(self._backend.tokenizer, self.chat_template, merged)

    def _chat_request(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None,
        manager: BaseRunManager | None,
        kwargs: dict[str, Any],
    ) -> Request:
        """This may load the tokenizer, so asyncio runs it in a thread, with the call's context."""
        reply_options = _reply_options({name: kwargs.pop(name, None) for name in _REPLY_OPTIONS})
        variables = kwargs.pop("chat_template_kwargs", None)
        caller = caller_of(self, manager)
        prompt = self._template(variables).prompt(turns_of(messages), reply_options)
        return self._request(caller, prompt, stop, kwargs)

    def _result(self, output: Output) -> ChatResult:
        return ChatResult(generations=[ChatGeneration(message=message_of(self.model_id, output))])


def _reply_options(arguments: Mapping[str, Any]) -> ReplyOptions:
    return ReplyOptions.of(
        [convert_to_openai_tool(tool) for tool in arguments.get("tools") or ()],
        arguments.get("tool_choice"),
        arguments.get("parallel_tool_calls"),
        as_response_format(arguments.get("response_format")),
        arguments.get("wrap_up"),
    )
