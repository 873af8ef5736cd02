"""``ChatBiMark``."""

from __future__ import annotations

import asyncio
import json
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import aclosing, closing
from dataclasses import replace
from typing import Any

from langchain_core.callbacks import AsyncCallbackManagerForLLMRun, CallbackManagerForLLMRun
from langchain_core.callbacks.manager import BaseRunManager
from langchain_core.language_models import LanguageModelInput
from langchain_core.language_models.base import LangSmithParams
from langchain_core.messages import AIMessage, AIMessageChunk, BaseMessage, UsageMetadata
from langchain_core.outputs import ChatGeneration, ChatGenerationChunk, ChatResult
from langchain_core.runnables import Runnable
from langchain_core.tools import BaseTool
from langchain_core.utils.function_calling import convert_to_openai_tool
from pydantic import Field

from bimark_provenance.errors import InputError
from bimark_provenance.generation import background
from bimark_provenance.generation.runner import Output, Request
from bimark_provenance.generation.template import ChatTemplate
from bimark_provenance.langchain.marked import Marked, output_metadata
from bimark_provenance.langchain.recorded import RecordedChatModel
from bimark_provenance.langchain.tool_calls import ParsedReply, parse_reply, safe_prefix

_TOOL_ARGUMENTS = ("tools", "tool_choice")


class ChatBiMark(Marked, RecordedChatModel):
    """A chat model whose every reply is watermarked and recorded.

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

        ``tool_choice`` is ``"auto"``, ``"none"``, ``"any"`` or a tool's name.
        """
        schemas = [convert_to_openai_tool(tool, strict=kwargs.get("strict")) for tool in tools]
        if schemas:
            self._template.require_tools()
        _forced_call(schemas, tool_choice)
        for hint in ("strict", "parallel_tool_calls"):  # A template has nowhere to put these.
            kwargs.pop(hint, None)
        return self.bind(tools=schemas, tool_choice=tool_choice, **kwargs)

    def _generate(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None = None,
        run_manager: CallbackManagerForLLMRun | None = None,
        **kwargs: Any,
    ) -> ChatResult:
        request, reply = self._begin(messages, stop, run_manager, kwargs)
        return reply.result(self._run(request))

    async def _agenerate(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None = None,
        run_manager: AsyncCallbackManagerForLLMRun | None = None,
        **kwargs: Any,
    ) -> ChatResult:
        request, reply = await asyncio.to_thread(self._begin, messages, stop, run_manager, kwargs)
        return reply.result(await self._arun(request))

    def _stream(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None = None,
        run_manager: CallbackManagerForLLMRun | None = None,
        **kwargs: Any,
    ) -> Iterator[ChatGenerationChunk]:
        request, reply = self._begin(messages, stop, run_manager, kwargs)
        with closing(background.stream(self._runner, request)) as pieces:
            yield from filter(None, map(reply.chunk, pieces))

    async def _astream(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None = None,
        run_manager: AsyncCallbackManagerForLLMRun | None = None,
        **kwargs: Any,
    ) -> AsyncIterator[ChatGenerationChunk]:
        request, reply = await asyncio.to_thread(self._begin, messages, stop, run_manager, kwargs)
        async with aclosing(background.astream(self._runner, request)) as pieces:
            async for piece in pieces:
                if chunk := reply.chunk(piece):
                    yield chunk

    def _get_ls_params(self, stop: list[str] | None = None, **kwargs: Any) -> LangSmithParams:
        params = super()._get_ls_params(stop=stop, **kwargs)
        params["ls_provider"] = "bimark"
        params["ls_model_name"] = kwargs.get("model") or self._backend.model_id
        return params

    @property
    def _template(self) -> ChatTemplate:
        return ChatTemplate(self._backend.tokenizer, self.chat_template)

    def _begin(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None,
        manager: BaseRunManager | None,
        kwargs: dict[str, Any],
    ) -> tuple[Request, _Reply]:
        """This may load the tokenizer, so asyncio runs it in a thread, with the call's context."""
        tools, choice = (kwargs.pop(name, None) for name in _TOOL_ARGUMENTS)
        request = self._request(manager, stop, kwargs)
        tools = None if choice == "none" else tools
        forced, function = _forced_call(tools or [], choice)
        prefill = self._template.call_opening(function) if forced else ""
        prompt = self._template.prompt(messages, tools)
        request = replace(request, prompt=prompt, prefill=prefill, templated=True)
        return request, _Reply(self.model_id, bool(tools), prefill)


class _Reply:
    """Turns text into messages, the same whether it comes whole or in pieces."""

    def __init__(self, model_id: str | None, has_tools: bool, prefill: str) -> None:
        self._model_id, self._has_tools = model_id, has_tools
        self._text, self._sent = prefill, 0

    def result(self, output: Output) -> ChatResult:
        parsed, closing_fields = self._parse(output)
        message = AIMessage(
            parsed.content,
            tool_calls=parsed.calls,
            invalid_tool_calls=parsed.invalid,
            **closing_fields,
        )
        return ChatResult(generations=[ChatGeneration(message=message)])

    def chunk(self, piece: str | Output) -> ChatGenerationChunk | None:
        if isinstance(piece, str):
            self._text += piece
            new = (safe_prefix(self._text) if self._has_tools else self._text)[self._sent :]
            self._sent += len(new)
            return ChatGenerationChunk(message=AIMessageChunk(content=new)) if new else None
        parsed, closing_fields = self._parse(piece)
        calls = [(call["name"], json.dumps(call["args"]), call["id"]) for call in parsed.calls]
        # LangChain would complete half-written JSON into a call that the model never made.
        broken = [(None, f"invalid: {call['args']}", call["id"]) for call in parsed.invalid]
        message = AIMessageChunk(
            content=parsed.content[self._sent :],
            tool_call_chunks=[
                {"name": name, "args": arguments, "id": call_id, "index": index}
                for index, (name, arguments, call_id) in enumerate([*calls, *broken])
            ],
            chunk_position="last",
            **closing_fields,
        )
        return ChatGenerationChunk(message=message)

    def _parse(self, output: Output) -> tuple[ParsedReply, dict[str, Any]]:
        parsed = parse_reply(output.text) if self._has_tools else ParsedReply(output.text)
        metadata = output_metadata(self._model_id, output)
        if parsed.calls:
            metadata["finish_reason"] = "tool_calls"
        usage = UsageMetadata(
            input_tokens=output.prompt_tokens,
            output_tokens=output.completion_tokens,
            total_tokens=output.prompt_tokens + output.completion_tokens,
        )
        return parsed, {"response_metadata": metadata, "usage_metadata": usage}


def _forced_call(tools: list[dict[str, Any]], choice: Any) -> tuple[bool, dict[str, Any] | None]:
    """Whether a call is required, and the function's schema if it is settled which."""
    if choice in (None, False, "auto", "none"):
        return False, None
    functions = {tool["function"]["name"]: tool["function"] for tool in tools}
    if choice in (True, "any", "required") and tools:
        return True, tools[0]["function"] if len(tools) == 1 else None
    name = choice.get("function", choice).get("name") if isinstance(choice, dict) else choice
    if name not in functions:
        raise InputError(f"tool_choice is {name!r}, but the tools are {list(functions)}.")
    return True, functions[name]
