"""``/v1/completions``."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import Field, PositiveInt

from bimark_provenance.base.json_objects import Json
from bimark_provenance.gateway.protocol.bodies import CommonFields, OneOrMore
from bimark_provenance.gateway.protocol.choices import ChoicesWriter, StreamOptions
from bimark_provenance.gateway.protocol.task import GenerationTask, ResponseWriter
from bimark_provenance.replies.parts import Part, Reply


class _CompletionRequest(CommonFields):
    prompt: Annotated[OneOrMore[Annotated[str, Field(min_length=1)]], Field(min_length=1)]
    n: PositiveInt = 1
    max_tokens: PositiveInt = 16  # As at OpenAI.
    stream_options: StreamOptions = StreamOptions()
    best_of: Literal[1] = 1
    echo: Literal[False] = False
    suffix: Literal[""] = ""


class _TextWriter(ChoicesWriter):
    prefix = "cmpl"
    whole_object = chunk_object = "text_completion"

    def fields_of_reply(self, reply: Reply) -> Json:
        return {"text": reply.answer}

    def fields_of_part(self, index: int, part: Part | None, *, first: bool = False) -> Json:
        return {"text": part if isinstance(part, str) else ""}


def read(given: Json) -> tuple[GenerationTask, ResponseWriter]:
    """Check a request."""
    body = _CompletionRequest.read(given)
    task = GenerationTask(
        **body.task_fields(), prompts=body.prompt, n=body.n, max_tokens=body.max_tokens
    )
    return task, _TextWriter(task, body.stream_options)
