"""Write a conversation and its tools through the model's own chat template."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from jinja2 import TemplateError
from langchain_core.messages import AIMessage, BaseMessage, ChatMessage, ToolMessage

from bimark_provenance.errors import InputError

_ROLES = {"human": "user", "ai": "assistant", "system": "system", "tool": "tool"}
_PROBE = "bimark_probe"
_PROBE_TOOL = {
    "type": "function",
    "function": {
        "name": _PROBE,
        "description": "",
        "parameters": {"type": "object", "properties": {}},
    },
}
_ASKED = [{"role": "user", "content": "?"}]


@dataclass(frozen=True)
class ChatTemplate:
    """A tokenizer's template, or another one that the caller supplied."""

    tokenizer: Any
    override: str | None = None

    def prompt(self, messages: Sequence[BaseMessage], tools: list[dict[str, Any]] | None) -> str:
        """The text that the model continues."""
        if not messages:
            raise InputError("The conversation has no messages.")
        if tools:
            self.require_tools()
        return self._render([_turn(message) for message in messages], tools)

    def require_tools(self) -> None:
        """Refuse a template that would drop tools without a word."""
        if _PROBE not in self._render(_ASKED, [_PROBE_TOOL]):
            raise InputError(
                "This model's chat template has no tool support, so it cannot use tools or give "
                "structured output through them. Choose a model that has, or pass chat_template=."
            )

    def call_opening(self, function: dict[str, Any] | None) -> str:
        """How the template starts a call to this tool, or to any. A reply begun so must call."""
        call = {
            "id": "call00001",
            "type": "function",
            "function": {"name": _PROBE, "arguments": {}},
        }
        answered: list[dict[str, Any]] = [
            *_ASKED,
            {"role": "assistant", "content": "", "tool_calls": [call]},
        ]
        asked = self._render(_ASKED, [_PROBE_TOOL])
        whole = self._render(answered, [_PROBE_TOOL], generation_prompt=False)
        before, found, after = whole.removeprefix(asked).partition(_PROBE)
        if not whole.startswith(asked) or not found:
            raise InputError(
                "This chat template gives no way to force a call. Use tool_choice='auto'."
            )
        if function is None:
            return before
        opening, brace, _ = after.partition("{")
        parameters = function.get("parameters") or {}
        # Write as much as the schema leaves no choice about.
        if required := parameters.get("required"):
            opening += "{" + json.dumps(required[0], ensure_ascii=False) + ":"
        elif not parameters.get("properties"):
            opening += "{}"
        return str(before + function["name"] + (opening.rstrip() if brace else ""))

    def _render(
        self,
        turns: list[dict[str, Any]],
        tools: list[dict[str, Any]] | None,
        generation_prompt: bool = True,
    ) -> str:
        if not (self.override or self.tokenizer.chat_template):
            raise InputError(
                "This model has no chat template. Pass chat_template=, or use BiMarkLLM."
            )
        try:
            text: str = self.tokenizer.apply_chat_template(
                turns,
                tools=tools or None,
                chat_template=self.override,
                add_generation_prompt=generation_prompt,
                tokenize=False,
            )
        except TemplateError as error:
            raise InputError(
                f"The model's chat template refused the conversation: {error}"
            ) from None
        return text


def _turn(message: BaseMessage) -> dict[str, Any]:
    kinds = {block["type"] for block in message.content_blocks}
    if unread := kinds & {"image", "audio", "video", "file", "text-plain"}:
        raise InputError(
            f"Only text is supported, and a message holds {', '.join(sorted(unread))}."
        )
    kind = message.type.lower().removesuffix("messagechunk")
    role = message.role if isinstance(message, ChatMessage) else _ROLES.get(kind, kind)
    turn: dict[str, Any] = {"role": role, "content": str(message.text)}
    if isinstance(message, AIMessage) and message.tool_calls:
        turn["tool_calls"] = [
            {
                "id": call["id"],
                "type": "function",
                "function": {"name": call["name"], "arguments": call["args"]},
            }
            for call in message.tool_calls
        ]
    if isinstance(message, ToolMessage):
        turn |= {"tool_call_id": message.tool_call_id, "name": message.name}
    return turn
