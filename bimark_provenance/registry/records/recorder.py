"""The recorder that writes straight to the registry, and how it marks text."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from bimark_provenance.errors import InputError, LostRecordError, RegistryError
from bimark_provenance.keys import PackedLayout, Scheme
from bimark_provenance.keys.mark import Mark
from bimark_provenance.keys.scheme import check_layout
from bimark_provenance.passages import bound
from bimark_provenance.recording import Draft, Grant, Outcome, Receipt, Technique
from bimark_provenance.recording.server_check import ServedModel, ServerCheck, Unbounded
from bimark_provenance.registry.database import ConflictError
from bimark_provenance.registry.keeping import Keep, least_kept
from bimark_provenance.registry.records import statements
from bimark_provenance.registry.records.budget import BitsNeeded
from bimark_provenance.registry.records.message_index import recent_counts
from bimark_provenance.registry.records.outputs import finish_record, has_duplicate, save_progress
from bimark_provenance.registry.records.reader import StoredRecord, stored_record
from bimark_provenance.registry.records.start import OpenRecord, start_record
from bimark_provenance.registry.registry import Registry
from bimark_provenance.watermark import Profile

_MAX_CACHED = 10_000


@dataclass(frozen=True)
class Marking:
    """How new text is marked, and whether fingerprints were explicitly switched on or off."""

    profile: Profile
    packed: PackedLayout | None
    fingerprints: bool | None

    @classmethod
    def of(
        cls, profile: str | Profile, message_form: str | PackedLayout, fingerprints: bool | None
    ) -> Marking:
        """From the arguments of ``Provenance.open``."""
        profile = Profile.named(profile) if isinstance(profile, str) else profile
        if isinstance(message_form, PackedLayout):
            packed = message_form
        elif message_form == "packed":
            packed = PackedLayout.default(profile.message_bits)
        elif message_form == "tag":
            packed = None
        else:
            raise InputError(
                f"message_form must be 'tag', 'packed' or a PackedLayout: {message_form!r}."
            )
        check_layout(profile, packed)
        return cls(profile, packed, fingerprints)


class LocalRecorder:
    """A ``Recorder`` that has the keyring and the database. Any one can finish any open record.

    The exception is one that a server runs for a ``writer``. It can finish only that writer's
    records, and keeps no more of a reply than ``most_kept``.
    """

    def __init__(
        self,
        registry: Registry,
        marking: Marking,
        *,
        writer: str | None = None,
        most_kept: Keep | None = None,
    ) -> None:
        self._registry, self.marking = registry, marking
        self._writer, self._most_kept = writer, most_kept
        #: The records that it started, which spares reading each one back at its finish.
        self._open: dict[str, OpenRecord] = {}

    @property
    def keep(self) -> Keep:
        """What a new record keeps."""
        keep, fingerprints = self._registry.deployment.keep, self.marking.fingerprints
        if fingerprints is None:
            return least_kept(keep, self._most_kept or keep)
        return "nothing" if not fingerprints else "draws" if keep == "nothing" else keep

    def start(self, draft: Draft, record_id: str | None = None) -> Grant:
        """Commit a record. The first one creates the keyring and the registry.

        With a ``record_id``, repeating the call gives the same grant until the record is finished.
        """
        registry, marking = self._registry, self.marking
        keyring, scheme = registry.deployment.for_writing(), None
        if draft.tokenizer is not None:
            scheme = Scheme(
                tenant=registry.tenant,
                key_id=keyring.active.id,
                profile=marking.profile,
                tokenizer=draft.tokenizer.digest,
                packed=marking.packed,
                salted=marking.packed is not None,
            )
        now = datetime.now(UTC)
        try:
            started = start_record(registry, keyring, draft, scheme, now, record_id, self._writer)
        except ConflictError:
            if record_id is None or (stored := self._find(record_id)) is None:
                raise
            if stored.record.finished_at is not None:
                raise LostRecordError(f"Record {record_id} has already been finished.") from None
            return Grant(record_id, self._open_record(record_id).mark)
        registry.deployment.sealer.wake()
        started = self._with_mark(started, scheme, draft.sampling.get("seed"))
        if len(self._open) >= _MAX_CACHED:
            self._open.clear()
        self._open[started.id] = started
        return Grant(started.id, started.mark)

    def save(self, record_id: str, outcome: Outcome) -> None:
        """Keep the wording of the output so far."""
        started = self._open_record(record_id)
        if started.keep != "nothing" and not save_progress(self._registry, started, outcome):
            self._load_intact(record_id)  # This raises, unless the record was merely finished.

    def finish(self, record_id: str, outcome: Outcome) -> Receipt:
        """Commit what is kept of the output. Repeating the same call is harmless."""
        registry, started = self._registry, self._open_record(record_id)
        row, written = finish_record(registry, started, outcome)
        if not written:
            earlier = self._load_intact(record_id).row
            if any(earlier[name] != row[name] for name in ("output_digest", "fingerprints")):
                raise LostRecordError(f"Record {record_id} was already finished with other text.")
            row = earlier
        self._open.pop(record_id, None)
        registry.deployment.sealer.wake()
        receipt = Receipt(row["strength"], row["passage_strength"], bool(row["odds_steps"]))
        if outcome.server is None or (check := outcome.server.check) is None:
            return receipt
        servers = registry.deployment.servers
        if outcome.server.unbounded_reason == "cached":
            servers.withdraw(check, "cached")
        elif written and receipt.kept_odds:
            # If the two are the same, an audit of the other's words would name this record.
            with suppress(RegistryError):
                if self.attributable_by(receipt) and has_duplicate(registry, started, outcome):
                    servers.withdraw(check, "repeats")
            servers.observe(
                check, registry.tenant, row["odds_steps"], row["server_misfit"], record_id
            )
        return receipt if servers.is_valid(check) else Receipt()

    def server_check(self, served: ServedModel) -> ServerCheck | Unbounded:
        """The probe that a new reply's bound would rest on, or why it can have none."""
        check = self._registry.deployment.servers.check_for(served)
        lacks_wording = isinstance(check, ServerCheck) and self.keep != "wording"
        return "wording-not-kept" if lacks_wording else check

    def attributable_by(self, receipt: Receipt) -> list[Technique] | None:
        """What would trace such an output among today's records, or None if that is unknown."""
        if not (receipt.strength or receipt.passage_strength):
            return []
        try:
            needed = BitsNeeded.among(recent_counts(self._registry))
        except RegistryError:  # The record is committed, so its reply must not be lost over this.
            return None
        return needed.met_by(receipt.strength, receipt.passage_strength)

    def _with_mark(self, started: OpenRecord, scheme: Scheme | None, seed: object) -> OpenRecord:
        keep = self.keep
        started = replace(started, keep=keep, keeps_odds=keep == "wording" and seed is None)
        if scheme is None:
            return started
        prf = self._registry.schemes.prf(self._registry.keyring, scheme)
        marked = started.message is not None
        keeps_draws = (
            keep != "nothing" and marked and seed is None and bound.has_margin(prf.profile)
        )
        keeps_odds = started.keeps_odds and (keeps_draws or not marked)
        ticket = started.key.subkey("ticket")
        mark = Mark(scheme, prf, started.message, ticket, keeps_draws, keeps_draws and keeps_odds)
        return replace(started, mark=mark, keeps_odds=keeps_odds)

    def _open_record(self, record_id: str) -> OpenRecord:
        if (started := self._open.get(record_id)) is not None:
            return started
        registry, stored = self._registry, self._load_intact(record_id)
        registry.deployment.for_writing()
        row, key, tokenizer = stored.row, registry.keyring.get(stored.record.key_id), None
        if scheme := stored.scheme:
            with registry.database.read() as connection:
                tokenizer = registry.schemes.tokenizer(connection, scheme.tokenizer)
        started = OpenRecord(
            id=row["id"],
            key=key,
            message=statements.message_of(row),
            digest=stored.digests[statements.STARTED],
            draws_secret=statements.draws_secret(key, row, stored.user),
            tokenizer=tokenizer,
        )
        return self._with_mark(started, scheme, stored.record.sampling.get("seed"))

    def _load_intact(self, record_id: str) -> StoredRecord:
        if (stored := self._find(record_id)) is None:
            other = ", or is another writer's" if self._writer else ""
            raise LostRecordError(f"Record {record_id} has been removed from the registry{other}.")
        if problems := stored.record.problems:
            raise LostRecordError(f"Record {record_id} is {problems[0]}. Run `bimark verify`.")
        return stored

    def _find(self, record_id: str) -> StoredRecord | None:
        with self._registry.database.read() as connection:
            stored = stored_record(connection, self._registry, record_id)
        return stored if stored and self._writer in (None, stored.record.writer) else None
