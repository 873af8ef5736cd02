"""``/v1/responses``, for text and function calls. Nothing is stored between requests."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PositiveInt

from bimark_provenance.base.json_objects import Json
from bimark_provenance.gateway.errors import unsupported
from bimark_provenance.gateway.protocol import options
from bimark_provenance.gateway.protocol.bodies import (
    CommonFields,
    LenientModel,
    StrictModel,
    text_of,
)
from bimark_provenance.gateway.protocol.choices import StreamOptions
from bimark_provenance.gateway.protocol.response_items import OutputItemsWriter
from bimark_provenance.gateway.protocol.task import GenerationTask, ResponseWriter
from bimark_provenance.replies.history import REASONING

_TEXT_TYPES = ("input_text", "output_text", "text", "refusal")
STORE_FALSE_ADVICE = (
    "Set 'store' to false, so that your client sends the whole conversation in 'input'. In the "
    "Vercel AI SDK, that is providerOptions: { openai: { store: false } }."
)
_NOT_STORED_MESSAGE = f"No replies are stored here. {STORE_FALSE_ADVICE}"
_NO_WEB_SEARCH = 'It has no web search. In Codex CLI, set web_search = "disabled" in config.toml.'
_LOGPROBS = "message.output_text.logprobs"
#: For each of a request's parts that holds no text, its type in chat and the fields that it takes.
_MEDIA = {
    "input_image": ("image_url", {"image_url": "url", "detail": "detail"}),
    "input_file": ("file", {name: name for name in ("file_data", "file_id", "filename")}),
}


def _as_items(given: Any) -> Any:
    return [{"role": "user", "content": given}] if isinstance(given, str) else given


class _Message(LenientModel):
    role: Literal["system", "developer", "user", "assistant"]
    content: Any


class _Call(LenientModel):
    call_id: str
    name: str
    namespace: str = ""
    arguments: str = ""


class _CallOutput(LenientModel):
    call_id: str
    output: Any


class _FunctionType(StrictModel):
    """It is a base class so that a wrong type is the first fault to be named."""

    type: Literal["function"]


class _Tool(options.Function, _FunctionType):
    pass


class _Namespace(StrictModel):
    type: Literal["namespace"]
    name: options.Name
    description: str = ""
    tools: list[_Tool]


class _Text(StrictModel):
    format: Json = Field({"type": "text"})
    verbosity: Literal["medium"] = "medium"


class _PlainFormat(StrictModel):
    type: Literal["text", "json_object"]


class _Reasoning(StrictModel):
    effort: options.Effort | None = None
    summary: Literal["auto", "detailed"] | None = None


class _ResponsesRequest(CommonFields):
    input: Annotated[list[Json], BeforeValidator(_as_items), Field(min_length=1)]
    instructions: str | None = None
    max_output_tokens: PositiveInt | None = None
    stream_options: StreamOptions = StreamOptions()
    tools: list[Json] = Field([])
    tool_choice: Any = None
    parallel_tool_calls: bool | None = None
    text: _Text = _Text()
    reasoning: _Reasoning = _Reasoning()
    chat_template_kwargs: Json = Field({})
    background: Literal[False] = False
    include: list[str] = Field([])
    store: Literal[False] = False
    top_logprobs: Literal[0] = 0
    truncation: Literal["disabled"] = "disabled"


def read(given: Json, *, with_media: bool = False) -> tuple[GenerationTask, ResponseWriter]:
    """Check a request. ``with_media`` keeps its pictures, files and audio, as chat spells them."""
    for name in ("previous_response_id", "conversation"):
        if given.get(name) is not None:
            raise unsupported(name, _NOT_STORED_MESSAGE)
    if given.get("store") is True:
        raise unsupported("store", _NOT_STORED_MESSAGE)
    body = _ResponsesRequest.read(given)
    if _LOGPROBS in body.include:  # The others ask for parts that no reply here has.
        raise unsupported("include", f"Leave {_LOGPROBS!r} out.")
    functions = list(_functions(body.tools))
    tools = [options.tool(function) for function, _ in functions]
    chosen = body.tool_choice.get("name") if isinstance(body.tool_choice, dict) else None
    system = [{"role": "system", "content": body.instructions}] if body.instructions else []
    task = GenerationTask(
        **body.task_fields(),
        messages=[*system, *_messages(body.input, with_media)],
        max_tokens=body.max_output_tokens,
        max_tokens_field="max_output_tokens",
        output_options=options.combine(
            tools,
            body.parallel_tool_calls,
            tool_choice=options.tool_choice(body.tool_choice, chosen, tools),
            response_format=_format(body.text.format),
            reasoning_effort=body.reasoning.effort,
            chat_template_kwargs=body.chat_template_kwargs,
        ),
    )
    echoed = {"instructions", "max_output_tokens", "metadata", "reasoning", "temperature", "text"}
    echoed |= {"top_p", "store", "truncation"}
    settings = body.model_dump(include=echoed) | {
        "tool_choice": body.tool_choice or "auto",
        "parallel_tool_calls": body.parallel_tool_calls is not False,
    }
    settings["tools"] = [{"parameters": None, "strict": None} | tool for tool in body.tools]
    names = {function.name: call_fields for function, call_fields in functions}
    as_summary = body.reasoning.summary is not None
    return task, OutputItemsWriter(task, settings, names, as_summary=as_summary)


def _functions(tools: list[Json]) -> Iterator[tuple[options.Function, Json]]:
    """Each with the fields that name it in a call, since chat templates have no namespaces."""
    for index, given in enumerate(tools):
        where, kind = f"tools[{index}]", given.get("type")
        if str(kind).startswith("web_search"):
            raise unsupported(f"{where}.type", _NO_WEB_SEARCH)
        group = _Namespace.read(given, where) if kind == "namespace" else None
        for tool in group.tools if group else [_Tool.read(given, where)]:
            fields = tool.model_dump(exclude={"type"})
            name = _full_name(group.name if group else "", tool.name)
            call_fields = {"name": tool.name} | ({"namespace": group.name} if group else {})
            yield options.Function.read(fields | {"name": name}, where), call_fields


def _full_name(namespace: str, name: str) -> str:
    return f"{namespace}__{name}" if namespace else name


def _format(given: Json) -> Json | None:
    if given.get("type") != "json_schema":
        return options.response_format(_PlainFormat.read(given, "text.format").type, None)
    described = {name: value for name, value in given.items() if name != "type"}
    schema = options.NamedSchema.read(described, "text.format")
    return options.response_format("json_schema", schema)


def _with_media(content: list[Any], where: str) -> str | list[Json]:
    parts = [
        _media(part) or {"type": "text", "text": text_of([part], f"{where}.content", _TEXT_TYPES)}
        for part in content
    ]
    is_text = all(part["type"] == "text" for part in parts)
    return "\n".join(part["text"] for part in parts) if is_text else parts


def _media(part: Any) -> Json | None:
    kind = part.get("type") if isinstance(part, dict) else None
    if kind == "input_audio":
        return dict(part)
    if not isinstance(kind, str) or kind not in _MEDIA:
        return None
    chat_type, names = _MEDIA[kind]
    fields = {names[name]: part[name] for name in names if part.get(name) is not None}
    has_content = fields.keys() - {"detail", "filename"}
    return {"type": chat_type, chat_type: fields} if has_content else None


def _messages(items: list[Json], with_media: bool) -> list[Json]:
    """An assistant's reasoning, text and calls are separate items, and make one message."""
    messages: list[Json] = []

    def assistant() -> Json:
        if not messages or messages[-1]["role"] != "assistant":
            messages.append({"role": "assistant", "content": ""})
        return messages[-1]

    for index, item in enumerate(items):
        where, kind = f"input[{index}]", item.get("type") or "message"
        if kind == "message":
            message = _Message.read(item, where)
            if with_media and message.role == "user" and isinstance(message.content, list):
                messages.append({"role": "user", "content": _with_media(message.content, where)})
                continue
            text = text_of(message.content, f"{where}.content", _TEXT_TYPES)
            if message.role == "assistant":
                assistant()["content"] += ("\n" if assistant()["content"] else "") + text
            else:
                role = "system" if message.role == "developer" else message.role
                messages.append({"role": role, "content": text})
        elif kind == "function_call":
            call = _Call.read(item, where)
            function = {"name": _full_name(call.namespace, call.name), "arguments": call.arguments}
            tool_call = {"id": call.call_id, "type": "function", "function": function}
            assistant().setdefault("tool_calls", []).append(tool_call)
        elif kind == "function_call_output":
            result = _CallOutput.read(item, where)
            text = text_of(result.output, f"{where}.output", _TEXT_TYPES)
            messages.append({"role": "tool", "content": text, "tool_call_id": result.call_id})
        elif kind == "reasoning":
            field = "content" if item.get("content") else "summary"
            kinds = ("reasoning_text", "summary_text")
            if text := text_of(item.get(field), f"{where}.{field}", kinds):
                assistant()[REASONING] = assistant().get(REASONING, "") + text
        elif kind == "item_reference":
            raise unsupported(where, _NOT_STORED_MESSAGE)
        else:
            raise unsupported(where, f"It is of type {kind!r:.40}.")
    return messages
