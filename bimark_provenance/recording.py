"""One output on its way into the registry."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from bimark_provenance.audit.fingerprints import take_fingerprints
from bimark_provenance.audit.weights import novelty_weights
from bimark_provenance.backends.base import Mark
from bimark_provenance.keys import Keyring
from bimark_provenance.registry import statements
from bimark_provenance.registry.registry import Registry
from bimark_provenance.registry.writer import Draft, Started, finish_record
from bimark_provenance.watermark import Votes


class Recording:
    """A committed record that awaits its output. ``Provenance.start`` makes one.

    Attributes:
        record_id: The record's id.
        mark: What a backend needs to mark the output, or None if it is record-only.
        strength: The output's estimated evidence in bits, once finished and if marked.
    """

    def __init__(
        self,
        registry: Registry,
        keyring: Keyring,
        draft: Draft,
        started: Started,
        *,
        fingerprints: bool,
        on_write: Callable[[], None],
    ) -> None:
        self._registry, self._key, self._draft = registry, keyring.active, draft
        self._started, self._fingerprints, self._on_write = started, fingerprints, on_write
        self.record_id = started.id
        self.strength: float | None = None
        self.mark: Mark | None = None
        if draft.scheme is not None:
            prf = registry.schemes.prf(keyring, draft.scheme)
            self.mark = Mark(draft.scheme, prf, started.message, self._key.subkey("ticket"))

    def finish(
        self, text: str, *, completion_tokens: int | None = None, finish_reason: str = "stop"
    ) -> None:
        """Commit the output's digest, strength and fingerprints. The text itself is not kept."""
        key, tenant, draft = self._key, self._registry.tenant, self._draft
        message = self._started.message
        if draft.tokenizer is not None:
            # Measured on the text rather than the sampled ids, because an auditor has only text.
            ids = draft.tokenizer.encode(text).ids
            completion_tokens = len(ids) if completion_tokens is None else completion_tokens
            if self.mark is not None and message is not None:
                votes = Votes.read(self.mark.prf, ids, novelty_weights(ids))
                self.strength = round(votes.strength(message), 1)
        fingerprints = None
        if self._fingerprints:
            secret = key.subkey("passage", tenant)
            fingerprints = take_fingerprints(secret, self.record_id, text, draft.prompt)
        finish_record(
            self._registry,
            self._started,
            finish_reason=finish_reason,
            completion_tokens=completion_tokens,
            strength=self.strength,
            output_digest=statements.text_digest(key, tenant, f"output {self.record_id}", text),
            fingerprints=fingerprints,
        )
        self._on_write()

    def summary(self) -> dict[str, Any]:
        """What callers find under ``response_metadata["provenance"]``."""
        return {
            "record_id": self.record_id,
            "watermarked": self._started.message is not None,
            "unmarked_reason": self._draft.unmarked_reason,
            "strength": self.strength,
        }
