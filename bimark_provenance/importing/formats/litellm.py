"""LiteLLM's spend logs, and the standard payloads that its callbacks send to a bucket or a file."""

from __future__ import annotations

import re
from collections.abc import Iterator

from bimark_provenance.capture.requests import prompt_of
from bimark_provenance.importing.formats.entry import Entry
from bimark_provenance.importing.formats.outputs import all_text, parse_outputs
from bimark_provenance.importing.result import Reason
from bimark_provenance.importing.rows import Row, from_json

_WRITES_TEXT = re.compile(r"completion|responses|messages|generate_content|pass_?through")
_MASTER_KEYS_USER = "default_user_id"
_REDACTED = "redacted-by-litellm"
_LEFT_OUT = re.compile(r"\.\.\. \(litellm_truncated.{0,400}?\)(?: \.\.\.|$)")


def fits(row: Row) -> bool:
    """Whether a row is one of its calls."""
    return row.has("startTime") and (row.has("call_type") or row.has("request_id", "response"))


def entries(row: Row) -> Iterator[Entry | None]:
    """A row is a call. As in the live callback, its end user comes before the key's owner."""
    is_text = _WRITES_TEXT.search(row.get("call_type") or "completion")
    if not is_text or row.get("status") == "failure":
        yield None
        return
    response = from_json(row.get("response"))
    outputs = parse_outputs(response) if response else []
    if not outputs or any(_REDACTED in it.text[:100] and len(it.text) < 100 for it in outputs):
        yield Entry(problem=Reason.TEXT_NOT_LOGGED)
        return
    owner = row.get("user", "metadata.user_api_key_user_id")
    request = from_json(row.get("proxy_server_request"))
    prompt = prompt_of(request.get("body") or request) if isinstance(request, dict) else ""
    for output in outputs:
        text, cuts = _LEFT_OUT.subn("\n\n", output.text)
        yield Entry(
            user=row.get("end_user") or (None if owner == _MASTER_KEYS_USER else owner),
            time=row.get("startTime"),
            model=row.get("model_group", "model"),
            text=text,
            prompt=prompt or all_text(row.get("messages")),
            finish_reason=output.finish_reason,
            prompt_tokens=row.get("prompt_tokens"),
            completion_tokens=row.get("completion_tokens") if len(outputs) == 1 else None,
            source={"id": row.get("request_id", "id"), "conversation": row.get("session_id")},
            shortened=bool(cuts),
        )
