"""The hooks that record a LiteLLM proxy's replies."""

from __future__ import annotations

import asyncio
import logging
import re
import weakref
from collections import Counter
from collections.abc import AsyncIterator, Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Literal

from fastapi import HTTPException
from litellm.integrations.custom_logger import CustomLogger
from pydantic import BaseModel

from bimark_provenance.base.forks import cached_property
from bimark_provenance.base.json_objects import Json
from bimark_provenance.capture.chat import MAX_REPLIES, ChatCapture
from bimark_provenance.capture.requests import replies_asked_for
from bimark_provenance.capture.responses import ResponsesCapture
from bimark_provenance.errors import BiMarkError, InputError, LostRecordError
from bimark_provenance.generation.caller import Caller
from bimark_provenance.generation.captured import CapturedRecords
from bimark_provenance.litellm.clients import logprob_client
from bimark_provenance.provenance import Provenance
from bimark_provenance.recording import Recording, saver
from bimark_provenance.recording.protocol import conversation_name
from bimark_provenance.registry.records.record import GATEWAY_TAG

#: Where LiteLLM's metadata, and so its logs, have the id of a call's first record.
RECORD_KEY = "bimark_record_id"

_RECORDED_CALLS = re.compile("a?(completion|text_completion|responses)")
# LiteLLM's kinds of call that give no new text. Any other is refused, as is one that it adds later.
_CALLS_WITHOUT_TEXT = re.compile(
    r"a?(embeddings?|moderation|rerank|speech|(audio_)?transcription|search|ocr|apply_guardrail"
    r"|(image|video|vector_store|file)_\w+|(get|list|delete|cancel|retrieve)_\w+"
    r"|create_(file|container|skill)|upload_container_file|call_mcp_tool)"
)
_MASTER_KEY_USER = "default_user_id"

_log = logging.getLogger(__name__)


class RecordingCallback(CustomLogger):  # type: ignore[misc]
    """Commits a record before each call, and fails a call whose reply cannot be recorded.

    Args:
        provenance: The registry. By default it is ``Provenance.open()``.
        user: With ``end-user``, a record names the end user that a request gives, or else the
            owner of its key. With ``key``, it names the key's owner whenever there is one.
        team_as_tenant: Put each team's records into a tenant that has the team's id.
        allow: Kinds of call to pass with no record, such as ``anthropic_messages``.
    """

    def __init__(
        self,
        provenance: Provenance | None = None,
        *,
        user: Literal["end-user", "key"] = "end-user",
        team_as_tenant: bool = False,
        allow: Collection[str] = (),
    ) -> None:
        super().__init__()
        if user not in ("end-user", "key"):
            raise InputError(f"user must be 'end-user' or 'key', not {user!r}.")
        self._given, self._user, self._team_as_tenant = provenance, user, team_as_tenant
        self._allowed = {allow} if isinstance(allow, str) else set(allow)
        self._open = weakref.WeakValueDictionary[str, CapturedRecords]()

    @cached_property
    def _provenance(self) -> Provenance:
        return self._given or Provenance.open()

    async def async_pre_call_hook(
        self, user_api_key_dict: Any, cache: Any, data: Json, call_type: str
    ) -> Json:
        """Start the records, or refuse the call."""
        kind = "background" if data.get("background") else call_type
        if kind in self._allowed or _CALLS_WITHOUT_TEXT.fullmatch(kind):
            return data
        if not _RECORDED_CALLS.fullmatch(kind) or (call := data.get("litellm_logging_obj")) is None:
            raise HTTPException(
                403,
                f"A call of the kind {kind!r} may give text that cannot be recorded. Use chat "
                "completions or the Responses API, or have the operator allow this kind.",
            )
        if (count := replies_asked_for(data)) > MAX_REPLIES:
            raise HTTPException(400, f"'n' may come to {MAX_REPLIES} replies at most.")
        capture = ResponsesCapture() if "responses" in kind else ChatCapture()
        with _as_http_error():
            caller = self._caller(user_api_key_dict, data)
            records = CapturedRecords(caller, data.get("model", ""), data, capture)
            # No hook is called for some calls that are dropped, and their records must still end.
            call.bimark_records = [*getattr(call, "bimark_records", ()), records]
            weakref.finalize(call, _end_soon, records.recordings)
            await records.start(count)
        self._open[record_id := records.recordings[0].record_id] = records
        field = next(_metadata_fields(data), "metadata")
        data[field] = (data.get(field) or {}) | {RECORD_KEY: record_id}
        return data

    async def async_pre_call_deployment_hook(self, kwargs: Json, call_type: Any) -> Json | None:
        """Ask a probed model for logprobs. Whatever goes wrong only costs the reply its bound."""
        if (records := self._records_of(kwargs)) is None:
            return None
        try:
            client = await logprob_client(kwargs, getattr(call_type, "value", ""), records.logprobs)
        except Exception as error:
            _log.warning("A reply has no bound, because of %s.", type(error).__name__)
            return None
        # From a cache, another user would get the words that a bound ties to this one.
        uncached = {"cache": {"no-cache": True, "no-store": True}}
        return None if client is None else kwargs | uncached | {"client": client}

    async def async_post_call_success_hook(
        self, data: Json, user_api_key_dict: Any, response: Any
    ) -> Any:
        """Finish the records of a whole reply, before it leaves."""
        if (records := self._records_of(data)) is not None:
            with _as_http_error():
                await _capture(records, response)
                [summary, *_] = await records.end()
            with suppress(AttributeError, ValueError):
                response.provenance = summary
        return response

    async def async_post_call_streaming_iterator_hook(
        self, user_api_key_dict: Any, response: Any, request_data: Json
    ) -> AsyncIterator[Any]:
        """Note each chunk before it leaves, and finish the records however the stream ends."""
        records, readers = self._records_of(request_data), Counter[object]()
        try:
            async for chunk in response:
                if records is not None:
                    # If the client leaves, the task that reads this ends without closing it.
                    readers[reader := asyncio.current_task()] += 1
                    if reader is not None and readers[reader] == 2:  # Some read only one chunk.
                        reader.add_done_callback(lambda _: _end_soon(records.recordings))
                    with _as_http_error():
                        await _capture(records, chunk)
                        records.delivering()
                yield chunk
        except BaseException as error:
            await _end_after(error, records)
            raise
        if records is not None:
            with _as_http_error():
                await records.end()

    async def async_post_call_failure_hook(
        self, request_data: Json, original_exception: Exception, *args: Any, **kwargs: Any
    ) -> None:
        """End the records of a call that failed."""
        await _end_after(original_exception, self._records_of(request_data))

    async def async_post_call_response_headers_hook(
        self, data: Json, *args: Any, **kwargs: Any
    ) -> dict[str, str] | None:
        """Name the records in a header, as the gateway does."""
        if (records := self._records_of(data)) is None:
            return None
        return {"x-bimark-record-id": ", ".join(it.record_id for it in records.recordings)}

    def _records_of(self, data: Json) -> CapturedRecords | None:
        record_ids = (str(data[field].get(RECORD_KEY)) for field in _metadata_fields(data))
        return next(filter(None, map(self._open.get, record_ids)), None)

    def _caller(self, key: Any, data: Json) -> Caller:
        owner = None if key.user_id == _MASTER_KEY_USER else key.user_id
        named = [("end user", key.end_user_id or data.get("user")), ("key", owner)]
        ordered = named if self._user == "end-user" else named[::-1]
        source, user_id = next((pair for pair in ordered if pair[1]), (None, None))
        gateway_tag = {"app": key.key_alias or "LiteLLM", "user_from": source}
        # LiteLLM keeps a virtual key as its hash, which its own logs show too.
        hashed = re.fullmatch("[0-9a-f]{64}", key.api_key or "")
        gateway_tag |= {"token": hashed and hashed[0][:16], "team": key.team_id}
        provenance = self._provenance
        if self._team_as_tenant and key.team_id:
            provenance = provenance.for_tenant(key.team_id)
        return Caller(
            provenance=provenance,
            user_id=user_id and str(user_id),
            conversation_id=conversation_name(data.get("litellm_session_id")),
            tags={GATEWAY_TAG: {name: value for name, value in gateway_tag.items() if value}},
        )


def _metadata_fields(data: Json) -> Iterator[str]:
    return (name for name in ("litellm_metadata", "metadata") if isinstance(data.get(name), dict))


async def _capture(records: CapturedRecords, given: object) -> None:
    if any(recording.ended for recording in records.recordings):
        raise LostRecordError(f"Record {records.recordings[0].record_id} ended before its reply.")
    value = given.model_dump(mode="json", warnings=False) if isinstance(given, BaseModel) else given
    if isinstance(value, dict):
        await records.take(value)
    else:
        records.capture.missed = True


async def _end_after(error: BaseException, records: CapturedRecords | None) -> None:
    try:
        if records is not None:
            await records.end(error)
    except BiMarkError as failure:
        _log.error("%s", failure)


def _end_soon(recordings: list[Recording]) -> None:
    def end() -> None:
        for recording in recordings:
            with suppress(Exception):  # If any of its text has left, it tries again by itself.
                recording.end(asyncio.CancelledError())

    if not all(recording.ended for recording in recordings):
        saver.later(end)


@contextmanager
def _as_http_error() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise HTTPException(400, str(error)) from None
    except BiMarkError as error:
        _log.error("%s", error)
        message = "The reply cannot be recorded right now. The proxy's log has the cause."
        raise HTTPException(503, message) from None
