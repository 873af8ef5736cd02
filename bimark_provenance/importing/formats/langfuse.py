"""Langfuse's observations or traces, from its pages, its API or its export to a bucket."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from bimark_provenance.importing.formats.entry import Entry
from bimark_provenance.importing.formats.outputs import all_text, parse_outputs
from bimark_provenance.importing.result import Reason
from bimark_provenance.importing.rows import Row, from_json


def fits(row: Row) -> bool:
    """Whether a row is one of its observations or traces."""
    is_trace = row.has("id", "timestamp", "input", "output", "release")
    return is_trace or row.has("trace_id", "start_time", "output")


def entries(row: Row) -> Iterator[Entry | None]:
    """Of observations, only generations are replies. A trace's output is one, with no model."""

    def field(*names: str) -> Any:  # Some releases write every cell of a CSV file as JSON.
        values = (from_json(row.get(name)) for name in names)
        return next((value for value in values if value not in (None, "")), None)

    output = field("output")
    if field("type") not in (None, "GENERATION") or (not output and field("level") == "ERROR"):
        yield None
        return
    if output in (None, "null"):
        yield Entry(problem=Reason.TEXT_NOT_LOGGED)
        return
    if not (outputs := parse_outputs(output)):
        yield None
    for own in outputs:
        yield Entry(
            user=field("user_id"),
            time=field("start_time", "timestamp"),
            model=field("model", "provided_model_name"),
            text=own.text,
            prompt=all_text(row.get("input")),
            finish_reason=own.finish_reason,
            prompt_tokens=field("usage_details.input", "promptTokens"),
            completion_tokens=field("usage_details.output", "completionTokens"),
            source={"id": field("id"), "conversation": field("session_id", "trace_id")},
        )
