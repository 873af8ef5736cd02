"""The response that chat and plain completions share: a list of choices, whole or in chunks."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar

from bimark_provenance.base.json_objects import Json
from bimark_provenance.base.sse import format_event
from bimark_provenance.gateway.errors import RequestError
from bimark_provenance.gateway.protocol.bodies import StrictModel
from bimark_provenance.gateway.protocol.task import FinishedReply, GenerationTask
from bimark_provenance.replies.parts import Part, Reply


class StreamOptions(StrictModel):
    """``stream_options``."""

    include_usage: bool = False
    include_obfuscation: bool = False


class ChoicesWriter(ABC):
    """The response's id holds the first record's, because some clients drop unknown fields."""

    prefix: ClassVar[str]
    whole_object: ClassVar[str]
    chunk_object: ClassVar[str]

    def __init__(self, task: GenerationTask, options: StreamOptions) -> None:
        self._task, self._options = task, options
        self._envelope: Json = {}

    @abstractmethod
    def fields_of_reply(self, reply: Reply) -> Json:
        """What a choice holds of a whole reply."""

    @abstractmethod
    def fields_of_part(self, index: int, part: Part | None, *, first: bool = False) -> Json:
        """What a choice holds of one part, or in a chunk that has none."""

    def whole(self, finished: Sequence[FinishedReply]) -> Json:
        choices = [
            _choice(index, self.fields_of_reply(item.reply), item)
            for index, item in enumerate(finished)
        ]
        return self._envelope_for(finished[0].provenance, self.whole_object) | {
            "choices": choices,
            "usage": self._usage(finished),
            "provenance": finished[0].provenance,
        }

    def opening(self, records: Sequence[Json]) -> Iterator[str]:
        self._envelope = self._envelope_for(records[0], self.chunk_object)
        for index, record in enumerate(records):
            choice = _choice(index, self.fields_of_part(index, None, first=True))
            yield self._chunk(choices=[choice], provenance=record)

    def part(self, index: int, part: Part) -> Iterator[str]:
        yield self._chunk(choices=[_choice(index, self.fields_of_part(index, part))])

    def closing(self, finished: Sequence[FinishedReply]) -> Iterator[str]:
        for index, output in enumerate(finished):
            choice = _choice(index, self.fields_of_part(index, None), output)
            yield self._chunk(choices=[choice], provenance=output.provenance)
        if self._options.include_usage:
            yield self._chunk(choices=[], usage=self._usage(finished))
        yield "data: [DONE]\n\n"

    def failure(self, error: RequestError) -> Iterator[str]:
        yield format_event({"error": error.to_dict()})

    def _chunk(self, **fields: object) -> str:
        return format_event(self._envelope | fields)

    def _envelope_for(self, record: Json, kind: str) -> Json:
        return {
            "id": f"{self.prefix}-{record['record_id']}",
            "object": kind,
            "created": int(time.time()),
            "model": self._task.model,
        }

    def _usage(self, finished: Sequence[FinishedReply]) -> Json:
        """The sum over the replies, with each prompt counted once."""
        usages = [item.usage for item in finished if item.usage is not None]
        prompt = sum(usage.prompt for usage in usages[:: self._task.n])
        completion = sum(usage.completion for usage in usages)
        return {
            "prompt_tokens": prompt,
            "completion_tokens": completion,
            "total_tokens": prompt + completion,
            "completion_tokens_details": {"reasoning_tokens": sum(it.reasoning for it in usages)},
        }


def _choice(index: int, fields: Json, finished: FinishedReply | None = None) -> Json:
    choice = {"index": index, **fields, "logprobs": None, "finish_reason": None}
    if finished is not None:
        choice |= {"finish_reason": finished.finish_reason, "provenance": finished.provenance}
    return choice
