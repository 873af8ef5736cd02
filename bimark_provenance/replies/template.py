"""Write a conversation through the model's own chat template, and say how to read the reply."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from bimark_provenance.errors import InputError, UnreadableCallsWarning
from bimark_provenance.replies import control_tokens
from bimark_provenance.replies.channels import Channels
from bimark_provenance.replies.detection.dialect import dialect_of
from bimark_provenance.replies.grammar import Grammar, head_of
from bimark_provenance.replies.history import REASONING
from bimark_provenance.replies.options import ReplyOptions
from bimark_provenance.replies.parsing.literals import JSON
from bimark_provenance.replies.parsing.reader import Reader
from bimark_provenance.replies.parsing.syntax import named
from bimark_provenance.replies.parsing.tags import TAG
from bimark_provenance.replies.parts import Call, Schema
from bimark_provenance.replies.rendering import Rendering, Turn


@dataclass(frozen=True, repr=False)
class Prompt:
    """What to give a model, and what to make of its reply.

    Attributes:
        text: The conversation, with its special tokens.
        prefill: What the reply is made to start with.
        grammar: What the rest of the reply is held to, if anything.
        wraps_up: Whether its JSON may be closed early, so that it is valid when tokens run out.
        ends: Tokens that end the reply.
        reader: Makes a reader for the reply.
        unenforced: The parts of a schema that the grammar leaves out.
        cuts: Places in the text that no token may span.
    """

    text: str
    prefill: str
    grammar: str | None
    wraps_up: bool
    ends: Sequence[str]
    reader: Callable[[], Reader]
    unenforced: Sequence[str] = ()
    cuts: Sequence[int] = ()


class ChatTemplate:
    """A tokenizer's template, or another one that the caller supplied.

    A control token that is spelled out in a message is only text. Otherwise whoever writes a
    message could end their turn and write another role's.

    Args:
        tokenizer: A transformers tokenizer.
        override: A template to use instead of its own.
        variables: For the template, such as ``enable_thinking``.
    """

    def __init__(
        self,
        tokenizer: Any,
        override: str | None = None,
        variables: Mapping[str, Any] | None = None,
    ) -> None:
        self._rendering = Rendering(tokenizer, override, variables or {})
        self.dialect = dialect_of(self._rendering)

    def uses(self, variable: str) -> bool:
        """Whether the template reads a variable."""
        return variable in self._rendering.names

    def ask(self, request: str) -> Prompt:
        """The prompt for one request from a user."""
        return self.prompt([{"role": "user", "content": request}], ReplyOptions())

    def prompt(self, turns: Sequence[Turn], reply_options: ReplyOptions) -> Prompt:
        """The prompt for the next turn of a conversation."""
        if reply_options.tools:
            self.require_tools()
        if unused := [name for name in self._rendering.variables if not self.uses(name)]:
            message = f"The chat template does not use {unused[0]!r}, so that has no effect."
            warnings.warn(message, stacklevel=2)
        text, cuts = self._cut(turns, reply_options)
        channels = self.dialect.framing.channels(text)
        prefill = self._prefill(reply_options, channels)
        try:
            grammar, unenforced = self._grammar(reply_options, channels, prefill)
        except (TypeError, AttributeError, UnicodeError) as error:
            raise InputError(f"The schema is not valid JSON Schema: {error}.") from None
        ends, reader = (
            self.dialect.ends,
            partial(self.dialect.reader, channels, reply_options.tools),
        )
        return Prompt(text, prefill, grammar, reply_options.wrap_up, ends, reader, unenforced, cuts)

    def text(self, turns: Sequence[Turn], reply_options: ReplyOptions) -> str:
        """The conversation alone."""
        if not turns:
            raise InputError("The conversation has no messages.")
        if reply_options.tools and not self.dialect.lists_tools:
            turns = _with_system_text(turns, self._describe(reply_options.tools))
        if reply_options.answer is not None and len(reply_options.answer) > 1:
            shown = json.dumps(_untitled(reply_options.answer), ensure_ascii=False)
            turns = _with_request(turns, f"Give your answer as JSON that fits this schema: {shown}")
        adapt = self.dialect.requirements.adapt
        try:
            return self._rendering(adapt(turns), reply_options.tools)
        except InputError:
            if not any(turn.get(REASONING) for turn in turns):
                raise
        # gpt-oss's template refuses a turn that has reasoning, text and a call.
        return self._rendering(
            adapt([turn | {REASONING: None} for turn in turns]), reply_options.tools
        )

    def require_tools(self) -> None:
        """Refuse a template that would drop tools, and warn if its calls cannot be read."""
        if not self.dialect.has_tools:
            raise InputError(
                "This model's chat template has no tool support, so it cannot use tools. "
                "Choose a model that has, or pass chat_template=."
            )
        if not self.dialect.readable:
            warnings.warn(
                "This model's chat template offers tools, but its tool calls cannot be read: it "
                "renders none in a known form. A call that is not in a common syntax will come "
                "back as text. Pass a chat_template= that renders calls, or force a tool_choice.",
                UnreadableCallsWarning,
                stacklevel=3,
            )

    def _cut(self, turns: Sequence[Turn], reply_options: ReplyOptions) -> tuple[str, list[int]]:
        """Not every tokenizer calls the tags that its template writes special."""
        source, thought = self._rendering.source, self.dialect.framing.thought or ()
        tokens = self.dialect.tokens
        control = [
            token for token in tokens if tokens[token] or (TAG.fullmatch(token) and token in source)
        ]
        # Templates look for reasoning in an earlier reply's text.
        in_replies = [item for item in control if item not in thought]
        turns = [
            control_tokens.flagged(turn, in_replies if turn["role"] == "assistant" else control)
            for turn in turns
        ]
        tools, answer = control_tokens.flagged([reply_options.tools, reply_options.answer], control)
        return control_tokens.cut(
            self.text(turns, replace(reply_options, tools=tools, answer=answer))
        )

    def _describe(self, tools: Sequence[Schema]) -> str:
        """For a template that renders calls but leaves it to its users to list the tools."""
        example = self.dialect.syntax.write([Call("TOOL_NAME", {"ARGUMENT_NAME": "VALUE"})])
        listed = "\n".join(json.dumps(tool, ensure_ascii=False) for tool in tools)
        return f"You can call these tools:\n{listed}\n\nWrite a call like this:\n{example}"

    def _prefill(self, reply_options: ReplyOptions, channels: Channels) -> str:
        """As much of a forced call as leaves no choice, unless reasoning may come first."""
        if not reply_options.forced or channels.awaited or channels.may_reason:
            return ""
        syntax = self.dialect.syntax
        if len(reply_options.forced) > 1:
            return named(syntax.opening, "").rstrip()
        [tool] = reply_options.forced
        head = head_of(syntax, syntax.opening, tool)
        if syntax.arguments == JSON and tool["parameters"].get("properties") == {}:
            return syntax.write([Call(tool["name"], {})]).rpartition("{}")[0] + "{}"
        return head if syntax.arguments == JSON else head.rstrip()

    def _grammar(
        self, reply_options: ReplyOptions, channels: Channels, prefill: str
    ) -> tuple[str | None, list[str]]:
        if not reply_options.forced and reply_options.answer is None:
            return None, []
        dialect, grammar = self.dialect, Grammar(self._rendering.tokenizer.get_added_vocab())
        choices = []
        if tools := reply_options.forced or reply_options.tools:
            choices.append(grammar.calls(dialect.syntax, tools, prefill, reply_options.several))
        if reply_options.answer is not None and not reply_options.forced:
            choices.append(grammar.answer(dialect.framing, reply_options.answer))
        reasoning = grammar.reasoning(dialect.framing, channels)
        return grammar.text(reasoning, f"({' | '.join(choices)})"), grammar.unenforced


def _untitled(schema: Any) -> Any:
    """Pydantic gives each property a title, and small models copy those as its value."""
    if isinstance(schema, list):
        return [_untitled(item) for item in schema]
    if not isinstance(schema, Mapping):
        return schema
    return {
        key: value if key in ("const", "enum", "default", "examples") else _untitled(value)
        for key, value in schema.items()
        if not (key == "title" and isinstance(value, str))
    }


def _with_system_text(turns: Sequence[Turn], text: str) -> list[Turn]:
    if turns[0]["role"] != "system":
        return [{"role": "system", "content": text}, *turns]
    return [turns[0] | {"content": f"{turns[0]['content']}\n\n{text}"}, *turns[1:]]


def _with_request(turns: Sequence[Turn], text: str) -> list[Turn]:
    """Add to the user's last turn, since not every template takes a system message."""
    last = max((at for at, turn in enumerate(turns) if turn["role"] == "user"), default=0)
    longer = turns[last] | {"content": f"{turns[last]['content']}\n\n{text}"}
    return [*turns[:last], longer, *turns[last + 1 :]]
