"""``/v1/chat/completions``."""

from __future__ import annotations

from collections import Counter
from typing import Annotated, Any, Literal

from pydantic import Field, PositiveInt

from bimark_provenance.base.json_objects import Json
from bimark_provenance.gateway.errors import invalid, unsupported
from bimark_provenance.gateway.protocol import options
from bimark_provenance.gateway.protocol.bodies import (
    CommonFields,
    LenientModel,
    StrictModel,
    text_of,
)
from bimark_provenance.gateway.protocol.choices import ChoicesWriter, StreamOptions
from bimark_provenance.gateway.protocol.task import GenerationTask, ResponseWriter, arguments_text
from bimark_provenance.replies.history import REASONING
from bimark_provenance.replies.parts import BrokenCall, Call, Part, Reasoning, Reply


class _FunctionCall(LenientModel):
    name: str
    arguments: str = ""


class _ToolCall(LenientModel):
    id: str
    type: Literal["function"] = "function"
    function: _FunctionCall


class _Message(LenientModel):
    role: Literal["system", "developer", "user", "assistant", "tool"]
    content: Any = None
    name: str = ""
    refusal: str = ""
    reasoning_content: str = ""
    reasoning: Any = None
    tool_calls: list[_ToolCall] = Field([])
    tool_call_id: str = ""
    audio: Any = None
    function_call: Any = None


class _Tool(StrictModel):
    type: Literal["function"]
    function: options.Function
    cache_control: Any = None


class _Format(StrictModel):
    type: Literal["text", "json_object", "json_schema"]
    json_schema: options.NamedSchema | None = None


class _ChatRequest(CommonFields):
    messages: Annotated[list[_Message], Field(min_length=1)]
    n: PositiveInt = 1
    max_tokens: PositiveInt | None = None
    max_completion_tokens: PositiveInt | None = None
    stream_options: StreamOptions = StreamOptions()
    tools: list[_Tool] = Field([])
    tool_choice: Any = None
    parallel_tool_calls: bool | None = None
    response_format: _Format = _Format(type="text")
    reasoning_effort: options.Effort | None = None
    chat_template_kwargs: Json = Field({})
    logprobs: Literal[False] = False
    top_logprobs: Literal[0] = 0
    modalities: list[Literal["text"]] = Field([])
    store: Literal[False] = False
    verbosity: Literal["medium"] = "medium"


class _ChatWriter(ChoicesWriter):
    prefix, whole_object, chunk_object = "chatcmpl", "chat.completion", "chat.completion.chunk"

    def __init__(self, task: GenerationTask, stream_options: StreamOptions) -> None:
        super().__init__(task, stream_options)
        self._calls: Counter[int] = Counter()

    def fields_of_reply(self, reply: Reply) -> Json:
        content = reply.answer or (None if reply.calls else "")
        message: Json = {"role": "assistant", "content": content, "refusal": None}
        if reply.reasoning:
            message[REASONING] = reply.reasoning
        if reply.calls:
            message["tool_calls"] = [_tool_call(call) for call in reply.calls]
        return {"message": message}

    def fields_of_part(self, index: int, part: Part | None, *, first: bool = False) -> Json:
        if part is None:
            return {"delta": {"role": "assistant", "content": ""} if first else {}}
        if isinstance(part, str):
            return {"delta": {"content": part}}
        if isinstance(part, Reasoning):
            return {"delta": {REASONING: part.text}}
        self._calls[index] += 1
        return {"delta": {"tool_calls": [{"index": self._calls[index] - 1, **_tool_call(part)}]}}


def read(given: Json) -> tuple[GenerationTask, ResponseWriter]:
    """Check a request."""
    body = _ChatRequest.read(given)
    tools = [options.tool(tool.function) for tool in body.tools]
    kind, schema = body.response_format.type, body.response_format.json_schema
    if (kind == "json_schema") != (schema is not None):
        message = "'response_format' needs a 'json_schema' if that is its type, and only then."
        raise invalid("response_format", message)
    function = body.tool_choice.get("function") if isinstance(body.tool_choice, dict) else None
    name = function.get("name") if isinstance(function, dict) else None
    limit = min(filter(None, [body.max_tokens, body.max_completion_tokens]), default=None)
    task = GenerationTask(
        **body.task_fields(),
        messages=[_message(message, f"messages[{at}]") for at, message in enumerate(body.messages)],
        n=body.n,
        max_tokens=limit,
        max_tokens_field="max_tokens" if limit == body.max_tokens else "max_completion_tokens",
        output_options=options.combine(
            tools,
            body.parallel_tool_calls,
            tool_choice=options.tool_choice(body.tool_choice, name, tools),
            response_format=options.response_format(kind, schema),
            reasoning_effort=body.reasoning_effort,
            chat_template_kwargs=body.chat_template_kwargs,
        ),
    )
    return task, _ChatWriter(task, body.stream_options)


def _message(given: _Message, where: str) -> Json:
    for name in ("audio", "function_call"):
        if getattr(given, name) is not None:
            raise unsupported(f"{where}.{name}")
    if given.content is None and given.role != "assistant":
        raise invalid(f"{where}.content", f"'{where}.content' is required.")
    content = text_of(given.content, f"{where}.content", ("text", "refusal")) or given.refusal
    reasoning = given.reasoning if isinstance(given.reasoning, str) else ""
    optional = {
        "name": given.name,
        REASONING: given.reasoning_content or reasoning,
        "tool_calls": [call.model_dump() for call in given.tool_calls],
        "tool_call_id": given.tool_call_id,
    }
    role = "system" if given.role == "developer" else given.role
    present = {key: value for key, value in optional.items() if value}
    return {"role": role, "content": content, **present}


def _tool_call(call: Call | BrokenCall) -> Json:
    function = {"name": call.name or "unknown", "arguments": arguments_text(call)}
    return {"id": call.id, "type": "function", "function": function}
