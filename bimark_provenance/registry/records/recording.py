"""One output on its way into the registry."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from bimark_provenance.errors import RegistryError
from bimark_provenance.keys import Keyring
from bimark_provenance.keys.mark import Mark
from bimark_provenance.passages import bound
from bimark_provenance.passages.codes import codes_of
from bimark_provenance.passages.draws import Draws
from bimark_provenance.passages.fingerprints import take_fingerprints
from bimark_provenance.registry.names import token_count
from bimark_provenance.registry.records import statements
from bimark_provenance.registry.records.budget import BitsNeeded, Technique
from bimark_provenance.registry.records.search import recent_counts
from bimark_provenance.registry.records.writer import Draft, Started, finish_record
from bimark_provenance.registry.registry import Registry
from bimark_provenance.watermark import Votes
from bimark_provenance.watermark.novelty import novelty_weights


class Recording:
    """A committed record that awaits its output. ``Provenance.start`` makes one.

    Attributes:
        record_id: The record's id.
        mark: What a backend needs to mark the output, or None if it is record-only.
        strength: The watermark's estimated evidence in bits, once finished and if marked.
        passage_strength: The same for its draws, if it has any.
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
        self._write: Callable[[], None] | None = None
        self.record_id = started.id
        self.strength: float | None = None
        self.passage_strength: float | None = None
        self.mark: Mark | None = None
        if draft.scheme is not None:
            prf = registry.schemes.prf(keyring, draft.scheme)
            keeps_draws = (
                fingerprints
                and started.message is not None
                and draft.sampling.get("seed") is None
                and bound.has_margin(prf.profile)
            )
            ticket = self._key.subkey("ticket")
            self.mark = Mark(draft.scheme, prf, started.message, ticket, keeps_draws)

    def finish(
        self,
        text: str,
        *,
        completion_tokens: int | None = None,
        finish_reason: str = "stop",
        draws: Sequence[int] = (),
        passed_on: str = "",
    ) -> None:
        """Commit the output's digest, strength, fingerprints and draws. The text is not kept.

        Args:
            text: The answer, without any reasoning.
            completion_tokens: How many tokens were generated.
            finish_reason: Why it ended.
            draws: What the backend noted for each token, from the first on.
            passed_on: The text in the output's tool calls. It is traced with the answer, and the
                digest is of it only if there is no answer.
        """
        published = text or passed_on
        text = "\n\n".join(filter(None, [text, passed_on]))
        key, tenant, draft, mark = self._key, self._registry.tenant, self._draft, self.mark
        completion_tokens = token_count("output length", completion_tokens)
        fingerprints = kept = None
        if self._fingerprints:
            secret = key.subkey("passage", tenant)
            fingerprints = take_fingerprints(secret, self.record_id, text, draft.prompt)
        if draft.tokenizer is not None:
            # Measured on the text rather than the sampled ids, because an auditor has only text.
            ids = draft.tokenizer.encode(text).ids
            completion_tokens = len(ids) if completion_tokens is None else completion_tokens
            if mark is not None and mark.message is not None:
                votes = Votes.read(mark.prf, ids, novelty_weights(ids))
                self.strength = round(votes.strength(mark.message), 1)
            if mark is not None and mark.keeps_draws and draws:
                kept, self.passage_strength = Draws.of(draws), 0.0
                if fingerprints and fingerprints.hashes:  # Or the index could not propose it.
                    bits = bound.strength(kept, codes_of(draft.tokenizer, ids), mark.prf.profile)
                    self.passage_strength = math.floor(10 * bits) / 10
        self._write = partial(
            finish_record,
            self._registry,
            self._started,
            finish_reason=finish_reason,
            completion_tokens=completion_tokens,
            strength=self.strength,
            output_digest=statements.text_digest(
                key, tenant, f"output {self.record_id}", published
            ),
            fingerprints=fingerprints,
            draws=kept,
            passage_strength=self.passage_strength,
        )
        self.write_finish()

    @property
    def unwritten(self) -> bool:
        """Whether :meth:`finish` was called, and the registry has not taken it."""
        return self._write is not None

    def write_finish(self) -> None:
        """Try again to commit what :meth:`finish` could not."""
        if self._write is not None:
            self._write()
            self._write = None
            self._on_write()

    def summary(self) -> dict[str, Any]:
        """What callers find under ``response_metadata["provenance"]``.

        ``attributable_by`` names the techniques that would attribute the output as it was
        written, at the default alpha and among as many records as the tenant has now. It and
        ``attributable`` are None if those records could not be counted.
        """
        techniques: list[Technique] | None = []
        try:
            if self.strength or self.passage_strength:
                needed = BitsNeeded.among(recent_counts(self._registry))
                techniques = needed.met_by(self.strength, self.passage_strength)
        except RegistryError:  # The record is committed, so its reply must not be lost over this.
            techniques = None
        return {
            "record_id": self.record_id,
            "watermarked": self._started.message is not None,
            "unmarked_reason": self._draft.unmarked_reason,
            "strength": self.strength,
            "passage_strength": self.passage_strength,
            "attributable": None if techniques is None else bool(techniques),
            "attributable_by": techniques,
        }
