"""What the three protocols have in common: a checked request, its replies, and their writer."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from bimark_provenance.base.json_objects import Json
from bimark_provenance.gateway.errors import RequestError
from bimark_provenance.replies.parts import BrokenCall, Call, Part, Reply


@dataclass(frozen=True, kw_only=True, repr=False)
class GenerationTask:
    """A checked request, in the words of OpenAI's chat completions.

    Attributes:
        model: The name that the client used.
        messages: The conversation, with each content as text. It is None for a plain completion.
        prompts: Texts to continue, if there is no conversation.
        n: How many replies to write to the conversation, or to each prompt.
        max_tokens: The most tokens in each reply, if the client said.
        max_tokens_field: The field in which it said so.
        sampling: Temperature, penalties and so on.
        stop: Strings that end a reply.
        output_options: Any ``tools``, ``tool_choice``, ``parallel_tool_calls``,
            ``response_format``, ``reasoning_effort`` and ``chat_template_kwargs``.
        stream: Whether the client wants events as they happen.
    """

    model: str
    messages: Sequence[Json] | None = None
    prompts: Sequence[str] = ()
    n: int = 1
    max_tokens: int | None = None
    max_tokens_field: str = "max_tokens"
    sampling: Mapping[str, Any] = field(default_factory=dict)
    stop: Sequence[str] = ()
    output_options: Mapping[str, Any] = field(default_factory=dict)
    stream: bool = False

    @property
    def reply_count(self) -> int:
        """How many replies there will be, each with a record of its own."""
        return self.n * (1 if self.messages is not None else len(self.prompts))


class Usage(NamedTuple):
    """Token counts. Reasoning is part of the completion."""

    prompt: int
    completion: int
    reasoning: int = 0


@dataclass(frozen=True, repr=False)
class FinishedReply:
    """One reply whose record is committed. Another server may not report its ``usage``."""

    reply: Reply
    finish_reason: str
    usage: Usage | None
    provenance: Json


class ResponseWriter(Protocol):
    """Writes one response: either :meth:`whole`, or the events of the other methods in order.

    ``records`` has, for each reply, what is known of its record when it starts.
    """

    def whole(self, finished: Sequence[FinishedReply]) -> Json:
        """The body of a response that is not streamed."""

    def opening(self, records: Sequence[Json]) -> Iterator[str]:
        """What precedes the first part."""

    def part(self, index: int, part: Part) -> Iterator[str]:
        """The next part of one reply."""

    def closing(self, finished: Sequence[FinishedReply]) -> Iterator[str]:
        """The end of every reply."""

    def failure(self, error: RequestError) -> Iterator[str]:
        """The end of a stream that has failed."""


def arguments_text(call: Call | BrokenCall) -> str:
    """A call's arguments as text. Those of a broken call are no JSON, so that no client runs it."""
    if isinstance(call, Call):
        return json.dumps(call.arguments, ensure_ascii=False)
    return f"invalid: {call.text}"
