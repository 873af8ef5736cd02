"""Read a reply of the Responses API."""

from __future__ import annotations

from bimark_provenance.base.json_objects import Json
from bimark_provenance.capture.reply import Capture, CapturedCall, arguments_in, text_in
from bimark_provenance.logprobs.apis import is_error
from bimark_provenance.recording import CANCELLED, ERROR

_ANSWER_DELTAS = ("output_text.delta", "refusal.delta", "transcript.delta")
_ARGUMENTS = ("arguments", "input", "code", "action", "operation", "queries")
_WITHOUT_TEXT = ("reasoning", "compaction", "mcp_list_tools", "_output", "_response")
_IDLE_EVENTS = ("keepalive", "ping")
_REASONS = {"completed": "stop", "failed": ERROR, "cancelled": CANCELLED}


class ResponsesCapture(Capture):
    """A stream gives its text in pieces, and then again whole. It is kept once."""

    def _read(self, event: Json) -> None:
        kind, reply = text_in(event.get("type")), self.replies[0]
        if kind.endswith(_ANSWER_DELTAS):
            reply.text.append(text_in(event["delta"]))
        elif kind.endswith(".delta") and "reasoning" not in kind and "audio" not in kind:
            call = self._call(event.get("item_id") or event.get("output_index"))
            call.arguments.append(arguments_in(event.get("delta")))
        elif kind == "response.output_text.done":
            self._add_unless_seen(text_in(event.get("text")))
        elif kind == "response.output_item.done":
            self._read_item(event["item"], event.get("output_index"))
        elif isinstance(response := event.get("response"), dict):
            self._read_response(response, kind.removeprefix("response."))
        elif "output" in event:
            self._read_response(event, "completed")
            self.missed |= event.get("status") in ("queued", "in_progress")  # Its text comes later.
        elif not (kind.startswith("response.") or kind in _IDLE_EVENTS or is_error(event)):
            self.missed = True

    def _read_response(self, response: Json, step: str) -> None:
        status = response.get("status") or step
        if status == "incomplete":
            reason = (response.get("incomplete_details") or {}).get("reason") or "incomplete"
            self.replies[0].end("length" if reason == "max_output_tokens" else reason)
        elif status in _REASONS:
            self.replies[0].end(_REASONS[status])
        if isinstance(usage := response.get("usage"), dict):
            self.usage = usage
        for index, item in enumerate(response.get("output") or ()):
            self._read_item(item, index)

    def _read_item(self, item: Json, index: object) -> None:
        kind = text_in(item.get("type"))
        if kind == "message":
            for part in item.get("content") or ():
                texts = [part.get(name) for name in ("text", "refusal", "transcript")]
                self.missed |= all(text is None for text in texts)
                self._add_unless_seen("".join(map(text_in, texts)))
        elif kind.endswith(("_call", "_request")):
            given = next((item[name] for name in _ARGUMENTS if item.get(name)), None)
            if given is not None:
                self._call(item.get("id") or index).arguments = [arguments_in(given)]
        else:
            self.missed |= not kind.endswith(_WITHOUT_TEXT)

    def _add_unless_seen(self, text: str) -> None:
        pieces = self.replies[0].text
        if text not in (seen := "".join(pieces)):
            pieces.append(text.removeprefix(seen))

    def _call(self, key: object) -> CapturedCall:
        calls = self.replies[0].calls
        if (call := next((it for it in reversed(calls) if it.index == key), None)) is None:
            calls.append(call := CapturedCall(key))
        return call
