"""Write a conversation through the model's own chat template, and say how to read the reply."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from bimark_provenance.errors import InputError, UnreadableCallsWarning
from bimark_provenance.replies.control_tokens import flag_spellings, remove_flags
from bimark_provenance.replies.detection.dialect import dialect_of
from bimark_provenance.replies.grammar import Grammar, call_head
from bimark_provenance.replies.history import REASONING
from bimark_provenance.replies.options import ReplyOptions
from bimark_provenance.replies.parsing.channels import Channels
from bimark_provenance.replies.parsing.literals import JSON
from bimark_provenance.replies.parsing.reader import Reader
from bimark_provenance.replies.parsing.syntax import fill_placeholders
from bimark_provenance.replies.parsing.tags import TAG
from bimark_provenance.replies.parts import Call, Schema
from bimark_provenance.replies.rendering import Rendering, Turn


@dataclass(frozen=True, repr=False)
class Prompt:
    """What to give a model, and how to read its reply.

    Attributes:
        text: The conversation, with its special tokens.
        prefill: What the reply is made to start with.
        grammar: What the rest of the reply is constrained by, if anything.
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
    """A tokenizer's chat template, or another one that the caller supplied.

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

    def prompt(self, turns: Sequence[Turn], options: ReplyOptions) -> Prompt:
        """The prompt for the next turn of a conversation."""
        if options.tools:
            self.require_tools()
        if unused := [name for name in self._rendering.variables if not self.uses(name)]:
            message = f"The chat template does not use {unused[0]!r}, so that has no effect."
            warnings.warn(message, stacklevel=2)
        text, cuts = self._text_and_cuts(turns, options)
        channels = self.dialect.framing.channels(text)
        prefill = self._prefill(options, channels)
        try:
            grammar, unenforced = self._grammar(options, channels, prefill)
        except (TypeError, AttributeError, UnicodeError) as error:
            raise InputError(f"The schema is not valid JSON Schema: {error}.") from None
        ends, reader = self.dialect.ends, partial(self.dialect.reader, channels, options.tools)
        return Prompt(text, prefill, grammar, options.wrap_up, ends, reader, unenforced, cuts)

    def text(self, turns: Sequence[Turn], options: ReplyOptions) -> str:
        """The conversation as text, without a prefill or a grammar."""
        if not turns:
            raise InputError("The conversation has no messages.")
        if options.tools and not self.dialect.lists_tools:
            turns = _with_system_text(turns, self._tool_instructions(options.tools))
        if options.answer is not None and len(options.answer) > 1:
            shown = json.dumps(_without_titles(options.answer), ensure_ascii=False)
            instruction = f"Give your answer as JSON that fits this schema: {shown}"
            turns = _with_user_text(turns, instruction)
        adapt = self.dialect.requirements.adapt
        try:
            return self._rendering(adapt(turns), options.tools)
        except InputError:
            if not any(turn.get(REASONING) for turn in turns):
                raise
        # gpt-oss's template refuses a turn that has reasoning, text and a call.
        return self._rendering(adapt([turn | {REASONING: None} for turn in turns]), options.tools)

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

    def _text_and_cuts(self, turns: Sequence[Turn], options: ReplyOptions) -> tuple[str, list[int]]:
        """The conversation, and the cuts that keep control tokens in its messages plain text."""
        source, thought = self._rendering.source, self.dialect.framing.thought or ()
        tokens = self.dialect.tokens
        # Not every tokenizer calls the tags that its template writes special.
        control = [
            token for token in tokens if tokens[token] or (TAG.fullmatch(token) and token in source)
        ]
        # Templates look for reasoning in an earlier reply's text.
        in_replies = [item for item in control if item not in thought]
        turns = [
            flag_spellings(turn, in_replies if turn["role"] == "assistant" else control)
            for turn in turns
        ]
        tools, answer = flag_spellings([options.tools, options.answer], control)
        return remove_flags(self.text(turns, replace(options, tools=tools, answer=answer)))

    def _tool_instructions(self, tools: Sequence[Schema]) -> str:
        """For a template that renders calls but leaves it to its users to list the tools."""
        example = self.dialect.syntax.write([Call("TOOL_NAME", {"ARGUMENT_NAME": "VALUE"})])
        listed = "\n".join(json.dumps(tool, ensure_ascii=False) for tool in tools)
        return f"You can call these tools:\n{listed}\n\nWrite a call like this:\n{example}"

    def _prefill(self, options: ReplyOptions, channels: Channels) -> str:
        """As much of a forced call as leaves no choice, unless reasoning may come first."""
        if not options.forced or channels.awaited or channels.may_reason:
            return ""
        syntax = self.dialect.syntax
        if len(options.forced) > 1:
            return fill_placeholders(syntax.opening, "").rstrip()
        [tool] = options.forced
        head = call_head(syntax, syntax.opening, tool)
        if syntax.arguments == JSON and tool["parameters"].get("properties") == {}:
            return syntax.write([Call(tool["name"], {})]).rpartition("{}")[0] + "{}"
        return head if syntax.arguments == JSON else head.rstrip()

    def _grammar(
        self, options: ReplyOptions, channels: Channels, prefill: str
    ) -> tuple[str | None, list[str]]:
        if not options.forced and options.answer is None:
            return None, []
        dialect, grammar = self.dialect, Grammar(self._rendering.tokenizer.get_added_vocab())
        choices = []
        if tools := options.forced or options.tools:
            choices.append(grammar.calls(dialect.syntax, tools, prefill, options.several))
        if options.answer is not None and not options.forced:
            choices.append(grammar.answer(dialect.framing, options.answer))
        reasoning = grammar.reasoning(dialect.framing, channels)
        return grammar.text(reasoning, f"({' | '.join(choices)})"), grammar.unenforced


def _without_titles(schema: Any) -> Any:
    """Pydantic gives each property a title, and small models copy those as its value."""
    if isinstance(schema, list):
        return [_without_titles(item) for item in schema]
    if not isinstance(schema, Mapping):
        return schema
    return {
        key: value if key in ("const", "enum", "default", "examples") else _without_titles(value)
        for key, value in schema.items()
        if not (key == "title" and isinstance(value, str))
    }


def _with_system_text(turns: Sequence[Turn], text: str) -> list[Turn]:
    if turns[0]["role"] != "system":
        return [{"role": "system", "content": text}, *turns]
    return [turns[0] | {"content": f"{turns[0]['content']}\n\n{text}"}, *turns[1:]]


def _with_user_text(turns: Sequence[Turn], text: str) -> list[Turn]:
    """Add to the user's last turn, since not every template takes a system message."""
    last = max((at for at, turn in enumerate(turns) if turn["role"] == "user"), default=0)
    longer = turns[last] | {"content": f"{turns[last]['content']}\n\n{text}"}
    return [*turns[:last], longer, *turns[last + 1 :]]
