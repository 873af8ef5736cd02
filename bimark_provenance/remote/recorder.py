"""The recorder that writes through ``bimark serve``."""

from __future__ import annotations

import warnings
import zlib
from dataclasses import dataclass
from datetime import datetime

from bimark_provenance.base.canonical import to_base64
from bimark_provenance.base.json_objects import Json
from bimark_provenance.errors import LostRecordError, MissingDrawsWarning
from bimark_provenance.recording import Draft, Grant, Outcome, Receipt, Technique
from bimark_provenance.recording.server_check import ServedModel, ServerCheck, Unbounded
from bimark_provenance.registry.keeping import Keep, least_kept
from bimark_provenance.registry.names import json_text, new_id, plain_text, token_count
from bimark_provenance.registry.records.recorder import Marking
from bimark_provenance.remote import wire
from bimark_provenance.remote.client import RefusedTokenError, UnknownTokenizerError
from bimark_provenance.remote.registry import RemoteRegistry


@dataclass(frozen=True)
class _RemoteReceipt(Receipt):
    techniques: list[Technique] | None = None


class RemoteRecorder:
    """A ``Recorder`` that holds only a token, and the key of each scheme that it marks under."""

    def __init__(self, registry: RemoteRegistry, marking: Marking) -> None:
        self._registry, self.marking = registry, marking
        self._keep: Keep | None = "nothing" if marking.fingerprints is False else registry.keep

    def start(self, draft: Draft) -> Grant:
        """Commit a record. The first one under a tokenizer also sends that."""
        json_text("sampling settings", draft.sampling)
        json_text("tags", draft.tags)
        body = vars(draft) | {
            "request_id": new_id(),
            "tokenizer": draft.tokenizer and draft.tokenizer.digest,
            "unmarked_reason": plain_text(draft.unmarked_reason),
            "sampling": dict(draft.sampling),
            "prompt_tokens": token_count("prompt length", draft.prompt_tokens),
            "tags": dict(draft.tags),
        }
        try:
            answer = self._call("start", body)
        except UnknownTokenizerError:
            assert draft.tokenizer is not None
            definition = to_base64(zlib.compress(draft.tokenizer.definition))
            self._registry.call("tokenizer", {"definition": definition})
            answer = self._call("start", body)
        if self._keep is not None and least_kept(self._keep, answer["keep"]) != self._keep:
            warnings.warn(
                f"This writer asks to keep {self._keep!r}, and its server keeps only "
                f"{answer['keep']!r}. `bimark keep` changes that, on the server.",
                MissingDrawsWarning,
                stacklevel=2,
            )
        mark = answer["mark"] and wire.mark_from_json(answer["mark"], self._registry.prfs)
        return Grant(answer["record_id"], mark)

    def save(self, record_id: str, outcome: Outcome) -> None:
        """Keep the wording of the output so far."""
        self._write("save", record_id, outcome)

    def finish(self, record_id: str, outcome: Outcome) -> Receipt:
        """Commit what is kept of the output. Repeating the same call is harmless."""
        answer = self._write("finish", record_id, outcome)
        return _RemoteReceipt(
            answer["strength"],
            answer["passage_strength"],
            answer["kept_odds"],
            answer["attributable_by"],
        )

    def server_check(self, served: ServedModel) -> ServerCheck | Unbounded:
        """The probe that a new reply's bound would rest on, or why it can have none."""
        answer = self._call("server-check", served._asdict())
        if (check := answer["check"]) is None:
            reason: Unbounded = answer["unbounded_reason"]
            return reason
        return ServerCheck(
            id=check["id"],
            checked_at=datetime.fromisoformat(check["checked_at"]),
            behaviour=check["behaviour"],
            **served._asdict(),
        )

    def attributable_by(self, receipt: Receipt) -> list[Technique] | None:
        """What the server said would trace the output."""
        return receipt.techniques if isinstance(receipt, _RemoteReceipt) else []

    def _write(self, action: str, record_id: str, outcome: Outcome) -> Json:
        count = token_count("output length", outcome.completion_tokens)
        body = wire.Output.of(outcome) | {"record_id": record_id, "completion_tokens": count}
        try:
            return self._call(action, body)
        except RefusedTokenError as error:  # A stream has to stop, since no retry can record it.
            raise LostRecordError(f"Record {record_id} cannot be finished. {error}") from None

    def _call(self, action: str, body: Json) -> Json:
        settings = wire.Settings.of(self.marking, self._keep)
        return self._registry.call(action, body | {"settings": settings})
