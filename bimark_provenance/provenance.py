"""``Provenance``, the one object that users open. Its members are grouped by job."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NoReturn, Self, overload

from bimark_provenance.audit import auditor, signed
from bimark_provenance.audit.assist import Assist
from bimark_provenance.audit.lookup import MessageMatch, decode_message, lookup_message
from bimark_provenance.audit.options import Techniques
from bimark_provenance.audit.result import AuditResult
from bimark_provenance.documents.document import Document
from bimark_provenance.errors import EmptyFilterWarning, InputError, PolicyError
from bimark_provenance.keys import KeyringStore, PackedLayout
from bimark_provenance.keys.signing import PublicKeys
from bimark_provenance.passages.embedder import Embedder
from bimark_provenance.recording import Draft, Recorder, Recording, Technique
from bimark_provenance.recording.server_check import Api, ServerCheck
from bimark_provenance.registry import deployment
from bimark_provenance.registry.access import event_log, tokens
from bimark_provenance.registry.access.tokens import Role, Token
from bimark_provenance.registry.access.upstream_ids import UpstreamIds
from bimark_provenance.registry.database import ReadOnlyError
from bimark_provenance.registry.indexes.updating import Progress
from bimark_provenance.registry.integrity.diagnosis import Diagnosis, diagnose
from bimark_provenance.registry.integrity.verify import Verification, verify_registry
from bimark_provenance.registry.keeping import Keep, check_keep, keep_settings
from bimark_provenance.registry.ledger import Checkpoint, consistency
from bimark_provenance.registry.ledger.events import Event, EventKind
from bimark_provenance.registry.ledger.key_history import KeyInfo, key_history
from bimark_provenance.registry.names import check_name, parse_id
from bimark_provenance.registry.privacy import erasure, holds, retention, tenants
from bimark_provenance.registry.privacy.export import tenant_exports
from bimark_provenance.registry.privacy.holds import Hold
from bimark_provenance.registry.records import filters, finder, proofs
from bimark_provenance.registry.records.budget import DEFAULT_ALPHA
from bimark_provenance.registry.records.imports import RecordImporter
from bimark_provenance.registry.records.reader import RecordFilter
from bimark_provenance.registry.records.record import Record
from bimark_provenance.registry.records.recorder import LocalRecorder, Marking
from bimark_provenance.registry.records.traceability import Traceability, traceability_of
from bimark_provenance.registry.registry import DEFAULT_TENANT, Registry
from bimark_provenance.remote.client import ServerClient
from bimark_provenance.remote.recorder import RemoteRecorder
from bimark_provenance.remote.registry import RemoteRegistry
from bimark_provenance.text.tokenizer import StoredTokenizer
from bimark_provenance.watermark import Profile

if TYPE_CHECKING:
    from bimark_provenance.backends.choose import Engine
    from bimark_provenance.importing.importer import ImportProgress
    from bimark_provenance.importing.result import Format, ImportResult
    from bimark_provenance.importing.times import DateOrder
    from bimark_provenance.labelling.labeller import LabelResult
    from bimark_provenance.logprobs.probe import ProbeProgress, Prober, ProbeResult
    from bimark_provenance.reports import Report


class Provenance:
    """One tenant's records, and the keys behind them. Safe to share between threads.

    Get one from :meth:`open`. A record is what the registry keeps about one reply of a model, and
    a tenant is a set of records and users that is kept apart from all others.

    Example:
        >>> result = Provenance.open().audit(text)
        >>> result.verdict, result.matches[0].record.user_id
    """

    # --- Opening ---

    def __init__(self, registry: Registry | RemoteRegistry, marking: Marking) -> None:
        self._local_or_remote, self._marking = registry, marking
        #: The server that a writer records through. Anyone else has None.
        self._remote: RemoteRegistry | None = None
        self._recorder: Recorder
        self.upstream_ids: UpstreamIds | RemoteRegistry
        if isinstance(registry, RemoteRegistry):
            self._recorder = RemoteRecorder(registry, marking)
            self._remote = self.upstream_ids = registry
        else:
            self._recorder = LocalRecorder(registry, marking)
            self.upstream_ids = UpstreamIds(registry)

    @classmethod
    def open(
        cls,
        home: str | os.PathLike[str] | None = None,
        *,
        database_url: str | None = None,
        tenant: str | None = None,
        profile: str | Profile = "coded",
        message_form: Literal["tag", "packed"] | PackedLayout = "tag",
        fingerprints: bool | None = None,
        passphrase: str | None = None,
        actor: str | None = None,
        keep: Keep | None = None,
        server_url: str | None = None,
        token: str | None = None,
    ) -> Provenance:
        """Open a keyring and a registry. The first record creates them, and an audit never does.

        With ``server_url`` the result is a *writer*: it records through that server, and needs no
        keyring or database of its own. Its methods that would need them raise ``PolicyError``.

        Args:
            home: The folder for the keyring and the default SQLite file (``BIMARK_HOME``).
            database_url: Another SQLite or PostgreSQL database (``BIMARK_DATABASE_URL``).
            tenant: Whose records to write and read (``BIMARK_TENANT``).
            profile: The watermark for new text. Audits try every profile that was used.
            message_form: What the watermark carries: a ``tag``, which means nothing without its
                record, or the ``packed`` numbers of the model, the time and the user.
            fingerprints: False is the same as ``keep="nothing"`` (``BIMARK_FINGERPRINTS``).
            passphrase: Opens a protected keyring (``BIMARK_PASSPHRASE``).
            actor: Who to log audits and administration under (``BIMARK_ACTOR``).
            keep: What new records keep (``BIMARK_KEEP``): the reply's ``wording``, encrypted and
                with its odds; only fingerprints and ``draws``; or ``nothing``. By default it is
                the registry's setting, which for a new registry is ``wording``.
            server_url: Record through ``bimark serve`` at this address, or at any of several with
                commas between them. ``BIMARK_SERVER_URL`` counts unless ``home`` or
                ``database_url`` is given.
            token: The writer's token (``BIMARK_TOKEN``), or one for each tenant, with commas.
        """
        if tenant is None:
            tenant = os.environ.get("BIMARK_TENANT") or None
        own_keep, fingerprints = keep_settings(keep, fingerprints)
        marking = Marking.of(profile, message_form, fingerprints)
        is_direct = home is not None or bool(database_url)
        if server_url and is_direct:
            raise InputError("A writer has no home and no database. Give those or server_url.")
        server_url = server_url or os.environ.get("BIMARK_SERVER_URL")
        if server_url and not is_direct:
            return cls(RemoteRegistry(ServerClient(server_url, token), tenant, own_keep), marking)
        if token and not server_url:
            raise InputError("A token is for a server. Give server_url, or set BIMARK_SERVER_URL.")

        folder = deployment.default_home() if home is None else Path(home).expanduser().absolute()
        actor = check_name("actor", actor or deployment.default_actor(), 256)
        url = database_url or deployment.database_url(folder)
        shared = deployment.Deployment(folder, url, passphrase, actor, own_keep)
        if server_url and not shared.keys.exists():
            warnings.warn(
                "BIMARK_SERVER_URL is not used, because this program names a home or a database. "
                "Its records will not reach the server.",
                stacklevel=2,
            )
        return cls(Registry(shared, DEFAULT_TENANT if tenant is None else tenant, actor), marking)

    def for_tenant(self, tenant: str, *, actor: str | None = None) -> Provenance:
        """A ``Provenance`` for another tenant of the same registry. It shares the connections."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))  # Whatever a subclass has added.
        Provenance.__init__(other, self._local_or_remote.for_tenant(tenant, actor), self._marking)
        return other

    @property
    def tenant(self) -> str:
        """The name of the tenant whose records this writes and reads."""
        return self._local_or_remote.tenant

    @property
    def home(self) -> Path:
        """The folder of the keyring and the default SQLite file."""
        return self._registry.deployment.home

    @property
    def database_name(self) -> str:
        """The database's path or URL, without any password."""
        return self._registry.database.name

    def initialize(self, *, create_keyring_file: bool = False) -> None:
        """Create the keyring and the registry if need be, and apply any migrations.

        A keyring that ``BIMARK_KEYRING_FILE`` names is created only with ``create_keyring_file``,
        because a missing one is more often a secret that was not mounted.
        """
        if create_keyring_file:
            self._registry.deployment.create_supplied_keyring()
        self._local_or_remote.initialize()

    def check(self) -> None:
        """Raise unless the registry can be reached and the keyring has every key that it used."""
        self._local_or_remote.check()

    def diagnose(self) -> list[Diagnosis]:
        """Run the checks of ``bimark doctor``, for all tenants. This changes nothing."""
        if self._remote is not None:
            return list(self._remote.diagnose())
        return diagnose(self._registry.deployment)

    def close(self) -> None:
        """Seal new records into the ledger, and close idle connections. ``with`` does this too."""
        self._local_or_remote.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        if self._remote is not None:
            return f"{type(self).__name__}(server_url={self._remote.client.name!r})"
        return f"{type(self).__name__}(home={str(self.home)!r}, tenant={self.tenant!r})"

    def __copy__(self) -> Provenance:
        return self.for_tenant(self.tenant)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # It is a handle, and LangChain copies the models that hold one.

    def __reduce__(self) -> NoReturn:
        raise TypeError("A Provenance cannot be pickled. Open one in each process.")

    # --- Recording ---

    def start(
        self,
        *,
        model_id: str,
        user_id: str | None,
        prompt: str,
        tokenizer: StoredTokenizer | None = None,
        unmarked_reason: str | None = None,
        sampling: Mapping[str, Any] | None = None,
        prompt_tokens: int | None = None,
        run_id: str | None = None,
        group_id: str | None = None,
        tags: Mapping[str, Any] | None = None,
        conversation_id: str | None = None,
    ) -> Recording:
        """Commit a record for a reply that is about to be generated.

        Use the result in a ``with`` block, or call its ``finish``. Without a ``tokenizer`` the
        reply is recorded but gets no watermark. The prompt is kept only as a keyed digest, and the
        other arguments become the fields of ``Record`` that have the same names.
        """
        draft = Draft(
            model_id=model_id,
            user_id=user_id,
            prompt=prompt,
            tokenizer=tokenizer,
            unmarked_reason=unmarked_reason,
            sampling=sampling or {},
            prompt_tokens=prompt_tokens,
            run_id=run_id,
            group_id=group_id,
            conversation_id=conversation_id,
            tags=tags or {},
        )
        return Recording(self._recorder, draft)

    def import_replies(
        self,
        path: str | os.PathLike[str],
        *,
        format: Format | None = None,
        columns: Mapping[str, str] | None = None,
        time_zone: str | None = None,
        date_order: DateOrder | None = None,
        encoding: str | None = None,
        user_id: str | None = None,
        anonymous: bool = False,
        model_id: str | None = None,
        dry_run: bool = False,
        progress: ImportProgress | None = None,
    ) -> ImportResult:
        """Record the replies in an old log under their own dates, skipping any already recorded.

        Args:
            path: A CSV, JSON or JSON Lines file.
            format: ``table``, ``open-webui``, ``librechat``, ``litellm`` or ``langfuse``. By
                default it is detected from the file.
            columns: Maps ``user``, ``time``, ``model``, ``text`` or ``prompt`` to a column's name.
            time_zone: The zone of any time that has none.
            date_order: ``dmy``, ``mdy`` or ``ymd``, for a date such as 01/02/2026.
            encoding: The text encoding. By default it is detected from the file.
            user_id: The user of the replies that name none.
            anonymous: Record the replies that name no user as anonymous instead.
            model_id: The model of the replies that name none.
            dry_run: Read the file, and record nothing.
            progress: Called with how many replies are done, and their total once that is known.

        Raises:
            InputError: The file cannot be read, or needs one of these arguments. Nothing was
                imported. Single rows that cannot be used are only listed in the result.
        """
        from bimark_provenance.importing.importer import import_file

        return import_file(
            RecordImporter(self._registry, self._marking),
            path,
            format=format,
            columns=columns,
            time_zone=time_zone,
            date_order=date_order,
            encoding=encoding,
            user_id=user_id,
            anonymous=anonymous,
            model_id=model_id,
            dry_run=dry_run,
            progress=progress,
        )

    def probe(
        self,
        url: str,
        model: str,
        *,
        api_key: str | None = None,
        api: Api | None = None,
        body: Mapping[str, Any] | None = None,
        announce: Callable[[str], None] | None = None,
        progress: ProbeProgress | None = None,
    ) -> ProbeResult:
        """Test whether another server's logprobs can be trusted, and log the result.

        Once a model has passed, its replies can be attributed with a false-match bound although
        they have no watermark. The result counts for all tenants.

        Args:
            url: The server's base URL, as an OpenAI or Ollama client would be given it.
            model: What the server calls the model.
            api_key: The server's key.
            api: Only ``chat``, ``responses`` or ``ollama``. By default, each that gives logprobs.
            body: More fields for each request.
            announce: Called first, with what the probe will cost. By default that is printed.
            progress: Called with the requests done and their total. By default they are printed.

        Raises:
            BackendError: The server could not be reached or refused the key. Nothing is logged.
        """
        from bimark_provenance.logprobs.probe import probers_at

        with probers_at(url, check_name("model", model), api_key, dict(body or {}), api) as probers:
            return self._run_probe(probers, announce, progress)

    def server_checks(self) -> list[ServerCheck]:
        """The last probe that each model passed, and whether it has been withdrawn since."""
        return list(self._registry.checked().deployment.servers.latest(fresh=True).values())

    # --- Reading records ---

    def record(self, record_id: str) -> Record:
        """The record with this id, checked against the ledger's signed checkpoint.

        Raises:
            NotFoundError: The tenant has no such record.
        """
        with self._registry.read() as connection:
            return proofs.checked_record(connection, self._registry, record_id).record

    def records(
        self,
        *,
        user_id: str | None = None,
        model_id: str | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
        group_id: str | None = None,
        limit: int | None = None,
        conversation_id: str | None = None,
    ) -> list[Record]:
        """The matching records, newest first. :meth:`iter_records` streams them instead."""
        where = RecordFilter(
            user_id=user_id,
            model_id=model_id,
            since=since,
            until=until,
            group_id=group_id,
            conversation_id=conversation_id,
        )
        return list(self.iter_records(where, limit=limit))

    def iter_records(
        self,
        where: RecordFilter | None = None,
        *,
        limit: int | None = None,
        after: str | None = None,
    ) -> Iterator[Record]:
        """Stream the matching records, newest first. ``after`` is a record id to continue from."""
        registry, after = self._registry.checked(), after and parse_id("record", after)
        return finder.newest_first(registry, where or RecordFilter(), limit, after)

    def count_records(self, where: RecordFilter | None = None) -> int:
        """Count the records that match a filter, or all of the tenant's."""
        with self._registry.read(slow=True) as connection:
            return finder.count_matching(connection, self._registry, where or RecordFilter())

    def check_filter(self, where: RecordFilter, *, time_zone: str = "UTC") -> None:
        """Raise ``InputError`` if a filter selects no record, naming the part that is wrong.

        Any times in that message are in ``time_zone``.
        """
        from bimark_provenance.base.periods import parse_zone

        if reason := filters.why_empty(self._registry, where, parse_zone(time_zone)):
            raise InputError(reason)

    def traceability(self, records: Iterable[Record]) -> list[Traceability]:
        """For each record, how an audit could trace its unedited reply today, or why not."""
        return traceability_of(self._registry, records)

    def attributable_by(self, records: Iterable[Record]) -> list[list[Technique]]:
        """Only the ``techniques`` of :meth:`traceability`, as a list for each record."""
        return [list(judged.techniques) for judged in self.traceability(records)]

    # --- Auditing ---

    def audit(
        self,
        text: str | Document,
        *,
        technique: Techniques = "all",
        alpha: float = DEFAULT_ALPHA,
        assist: str | Assist | None = None,
        model_id: str | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
        must_log: bool = False,
        request: str | None = None,
        weak_leads: bool = False,
        engine: Engine = "transformers",
        by_meaning: bool | Embedder = False,
        progress: Progress | None = None,
        index_seconds: float | None = None,
    ) -> AuditResult:
        """Find which records produced a text, or any part of it. The text is not kept.

        Args:
            text: The text as it was found, or what ``read_file`` returned.
            technique: ``watermark``, ``passage`` (which matches recorded wording) or ``all``.
            alpha: The largest false-match bound to accept: the chance of naming a wrong record.
            assist: A local model that helps to trace a rewrite or a faint watermark.
            model_id: Only match records of this model.
            since: Only match records from this time on.
            until: Only match records from before this time.
            must_log: Fail if the audit cannot be logged. Otherwise, as on a read-only copy of
                the registry, the result carries a note.
            request: What the model was asked, if that is known. It makes ``assist`` stronger.
            weak_leads: Also list the leads that would be withheld as proving too little.
            engine: What runs a named ``assist``: ``transformers`` or ``llama.cpp``.
            by_meaning: Also look for records that mean the same, in any language. This takes the
                ``meaning`` extra. Such a record is a weak lead, unless its odds make it more.
            progress: Called while the indexes are updated, as for :meth:`update_indexes`.
            index_seconds: The most time to spend on updating each index. The result then says
                what was not covered.
        """
        return auditor.run_audit(
            self._registry,
            text,
            technique=technique,
            alpha=alpha,
            load_assist=partial(_load_assist, assist, engine),
            request=request,
            where=RecordFilter(model_id=model_id, since=since, until=until),
            weak_leads=weak_leads,
            must_log=must_log,
            load_embedder=partial(_load_embedder, by_meaning) if by_meaning else None,
            progress=progress,
            index_seconds=index_seconds,
        )

    def sign_result(
        self, result: AuditResult, *, detection_only: bool = False, file_sha256: str | None = None
    ) -> str:
        """Sign an audit result as a JWS, with the inclusion proof of each record that it names.

        Args:
            result: What :meth:`audit` returned.
            detection_only: Say only whether the text is ours.
            file_sha256: The hash of the file that the text came from, if the audit was not
                given that file's document.
        """
        return signed.sign_result(self._registry, result, detection_only, file_sha256)

    def update_indexes(
        self,
        *,
        by_meaning: bool | Embedder = False,
        rebuild: bool = False,
        progress: Progress | None = None,
    ) -> dict[str, int]:
        """Index new replies now, so that no audit has to. Returns how many each index gained.

        Args:
            by_meaning: Update the index of meanings too.
            rebuild: Empty both indexes first.
            progress: Called with an index's name, the records done, and how many were waiting.
        """
        embedder = _load_embedder(by_meaning) if by_meaning else None
        return auditor.update_indexes(self._registry, embedder, rebuild, progress)

    def lookup(
        self, message: str, *, wrong_bits: int | None = None, alpha: float = DEFAULT_ALPHA
    ) -> list[MessageMatch]:
        """Find the records whose watermark message is near a given one, nearest first.

        Give it in hexadecimal, or in binary after ``0b``. By default, as many wrong bits are
        tolerated as keep the false-match bound within ``alpha``.
        """
        with self._registry.read() as connection:
            return lookup_message(connection, self._registry, message, wrong_bits, alpha)

    def decode(self, message: str) -> list[dict[str, Any]]:
        """Unpack a packed message under each packed scheme, whether or not a record holds it.

        Every message decodes to something, and one wrong bit changes all of it. Only
        :meth:`lookup` and :meth:`audit` give a bound, so only they name a user.
        """
        with self._registry.read() as connection:
            return decode_message(connection, self._registry, message)

    # --- Reports and labels ---

    def report(
        self,
        where: RecordFilter | None = None,
        *,
        time_zone: str = "UTC",
        show_users: bool = False,
        evaluations: Sequence[str | os.PathLike[str]] = (),
        check_ledger: bool = True,
        must_log: bool = False,
        allow_empty: bool = False,
    ) -> Report:
        """Make a compliance report, to be written with ``Report.write`` or ``Report.save``.

        Args:
            where: The period, model and user to cover.
            time_zone: The IANA zone whose days the report counts in.
            show_users: Show user ids instead of pseudonyms.
            evaluations: Result files of ``bimark eval`` to attach.
            check_ledger: Whether to run :meth:`verify`, which reads the whole registry.
            must_log: Fail on a replica or a read-only copy, where the report cannot be logged.
                Otherwise the report says so, and there is a warning.
            allow_empty: Do not warn if ``where`` selects no record.
        """
        from bimark_provenance.reports import Report  # Jinja is slow to import.

        where = where or RecordFilter()
        report = Report(self._registry, where, time_zone, show_users, evaluations, check_ledger)
        if not allow_empty and (reason := filters.why_empty(self._registry, where)):
            warnings.warn(reason, EmptyFilterWarning, stacklevel=2)
        report._log_request(self.log_access, must_log)  # A subclass may override that method.
        return report

    def exhibit(self, result: AuditResult, text: str | Document, *, name: str = "") -> bytes:
        """Make one signed, printable HTML page of a result. Save the bytes as they are.

        Args:
            result: What :meth:`audit` returned.
            text: The text that was audited. The page shows it, with the matched spans.
            name: What to call the text, such as its file's name.
        """
        from bimark_provenance.reports.results.exhibit import write_exhibit

        return write_exhibit(self._registry, result, text, name, self.sign_result(result))

    def label(
        self,
        path: str | os.PathLike[str],
        *,
        out: str | os.PathLike[str] | None = None,
        visible: bool | str = False,
        producer: str | None = None,
        c2pa: bool = True,
    ) -> LabelResult:
        """Write a signed "generated by AI" label into a PDF, Word or HTML file.

        Args:
            path: The file. It is replaced only once the labelled one has been checked.
            out: Write the labelled file here instead.
            visible: Also show a line that says so, or show this line.
            producer: Your organisation's name or code. By default the deployment's id.
            c2pa: Whether to add Content Credentials to a PDF, which takes the ``c2pa`` extra.
        """
        from bimark_provenance.labelling.labeller import label_file

        return label_file(self._registry, path, out, visible, producer, c2pa)

    # --- Keys ---

    def keys(self) -> list[KeyInfo]:
        """Every key, oldest first, without its secret. All tenants share the keys."""
        with self._registry.read() as connection:
            return key_history(connection, self._registry.keyring)

    def rotate_key(self) -> str:
        """Add a key for new text, and return its id. Older text stays attributable."""
        change = self._registry.deployment.change_keyring
        return change(lambda keyring: keyring.rotated(datetime.now(UTC))).active.id

    def revoke_key(self, key_id: str) -> str:
        """Flag a key as compromised, rotating first if it is active. Returns the active id."""
        change = self._registry.deployment.change_keyring
        return change(lambda keyring: keyring.revoked(key_id, datetime.now(UTC))).active.id

    def public_keys(self) -> PublicKeys:
        """The keys with which anyone can check checkpoints, proofs, signed results and reports."""
        return PublicKeys.of(self._registry.deployment.keyring_with_revocations())

    @property
    def keyring_store(self) -> KeyringStore:
        """The keyring itself, to protect or back up. It gives access to the secrets."""
        return self._registry.deployment.keys

    # --- Ledger ---

    def seal(self) -> str | None:
        """Add all waiting records and events to the ledger, and return its newest checkpoint.

        Sealing also happens by itself, a few seconds after a write. The checkpoint is a JWS that
        covers all tenants: keep it elsewhere, and :meth:`verify` can detect a rollback. It is None
        while the ledger is empty.
        """
        checkpoint = self._registry.checked().deployment.seal()
        return None if checkpoint is None else checkpoint.envelope

    def verify(
        self,
        checkpoints: Sequence[str] = (),
        *,
        progress: Callable[[int], None] = lambda _: None,
        only_new: bool = False,
    ) -> Verification:
        """Check that no tenant's records or events have been altered, added or deleted.

        Args:
            checkpoints: Earlier results of :meth:`seal`, which the ledger must still extend.
            progress: Called with the number of records in each batch that has been checked.
            only_new: Check only what has been written since the newest of the ``checkpoints``.
        """
        registry = self._registry
        if only_new and not checkpoints:
            raise InputError("Checking only what is new takes a checkpoint to start from.")
        keys = PublicKeys.of(registry.deployment.for_reading())
        exported = [Checkpoint.open(keys, envelope.strip()) for envelope in checkpoints]
        return verify_registry(registry, exported, progress, only_new=only_new)

    def prove(self, record_id: str) -> dict[str, Any]:
        """A proof that a record is in the ledger, for ``verify_signed``. It names the user."""
        return proofs.inclusion_proofs(self._registry, [record_id])[record_id]

    def prove_consistency(self, checkpoint: str) -> dict[str, Any]:
        """A proof that the ledger has only grown since a ``checkpoint`` that :meth:`seal` gave."""
        registry = self._registry.checked()
        with suppress(ReadOnlyError):  # On a replica, the newest checkpoint there is has to do.
            registry.deployment.seal()
        with registry.database.read() as connection:
            keys = PublicKeys.of(registry.keyring)
            return consistency.prove_consistency(connection, keys, checkpoint.strip())

    # --- Privacy ---

    def keeps(self) -> Keep:
        """What new records keep of a reply: ``wording``, ``draws`` or ``nothing``."""
        return self._registry.deployment.stored_keep()

    def set_keep(self, keep: Keep) -> None:
        """Change what new records keep, for all tenants, and log it. Old ones stay as they are."""
        registry = self._registry.checked()
        registry.deployment.change_keep(check_keep(keep), registry.actor)

    def tenants_of(self, user_id: str) -> dict[str, int]:
        """Every tenant that knows a user id, with how many records it has of that user."""
        return tenants.tenants_of(self._registry, user_id)

    def export(self, user_id: str, *, all_tenants: bool = False) -> Iterator[dict[str, Any]]:
        """Stream a person's records as JSON values, with their ``wording`` and ``audits``.

        Without ``all_tenants``, it gives an ``OtherTenantsWarning`` if other tenants have records
        of the same id. So do :meth:`export_page`, :meth:`erase` and :meth:`place_hold`.
        """
        for part in tenant_exports(self._registry, user_id, all_tenants):
            yield from (record.to_dict() for record in part.records())

    def export_page(
        self, user_id: str, *, all_tenants: bool = False, time_zone: str = "UTC"
    ) -> bytes:
        """A person's :meth:`export` as an HTML page in plain language, for them to read."""
        from bimark_provenance.reports.export_page import write_export_page

        parts = tenant_exports(self._registry, user_id, all_tenants)
        return write_export_page(parts, user_id, time_zone)

    def erase(self, user_id: str, *, all_tenants: bool = False) -> int:
        """Unlink a person from their records, and destroy their replies. Returns how many.

        Raises:
            PolicyError: A legal hold covers the person. With ``all_tenants`` the other tenants are
                erased first, and it is a ``PartialErasureError``, which says what was left.
        """
        return erasure.erase(self._registry, user_id, all_tenants)

    def purge(self, before: datetime, *, dry_run: bool = False) -> retention.PurgeResult:
        """Delete records older than a time, except those on legal hold. A dry run only counts."""
        with self._registry.changing() as registry:
            return retention.purge(registry, before, dry_run=dry_run)

    @overload
    def place_hold(
        self,
        reason: str,
        *,
        user_id: str | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
        all_tenants: Literal[False] = False,
    ) -> Hold: ...

    @overload
    def place_hold(
        self,
        reason: str,
        *,
        user_id: str | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
        all_tenants: Literal[True],
    ) -> list[Hold]: ...

    def place_hold(
        self,
        reason: str,
        *,
        user_id: str | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
        all_tenants: bool = False,
    ) -> Hold | list[Hold]:
        """Place a legal hold: one user's records, or everyone's, cannot be purged or erased.

        A hold also covers later records, so one that covers none yet is still placed, with a
        warning. With ``all_tenants`` the result is a list: this tenant's hold, and one for each
        other tenant that knows the user or, if no user is given, has any records.
        """
        where = RecordFilter(user_id=user_id, since=since, until=until)
        placed = holds.place_holds(self._registry, reason, where, all_tenants)
        return placed if all_tenants else placed[0]

    def release_hold(self, hold_id: str) -> None:
        """End a legal hold."""
        with self._registry.changing() as registry:
            holds.release_hold(registry, hold_id)

    def holds(self, *, all_tenants: bool = False) -> list[Hold]:
        """The legal holds in force, each with how many ``records`` it covers."""
        return holds.list_holds(self._registry, all_tenants)

    # --- Access ---

    def create_token(self, name: str, role: Role, *, expires_at: datetime | None = None) -> str:
        """Issue an access token for the service or the gateway. It cannot be shown again."""
        with self._registry.changing() as registry:
            return tokens.create_token(registry, name, role, expires_at)

    def revoke_token(self, token_id: str) -> None:
        """Stop a token from working."""
        with self._registry.changing() as registry:
            tokens.revoke_token(registry, token_id)

    def tokens(self) -> list[Token]:
        """The tenant's tokens, without their secrets."""
        return tokens.list_tokens(self._registry.checked())

    def authenticate(self, token: str) -> Token | None:
        """Look up a token that a client presented, of any tenant. It is None unless it is valid.

        A writer can look up only the ``app`` tokens of its own tenants.
        """
        if self._remote is not None:
            return self._remote.authenticate(token)
        self._registry.deployment.for_tokens()
        return tokens.authenticate(self._registry, token)

    def restored(self, keep_tokens: Collection[str] = ()) -> list[Token]:
        """Put a registry that was restored from a backup into service, for all tenants.

        It logs the restore, and revokes every token except those with the ids in ``keep_tokens``.
        Returns the tokens that it revoked.
        """
        with self._registry.changing() as registry:
            registry.deployment.for_writing()
            return tokens.revoke_after_restore(registry, keep_tokens)

    def events(self, kind: EventKind | None = None) -> Iterator[Event]:
        """Stream the log of audits, accesses and administration, oldest first."""
        return event_log.stream_events(self._registry, kind)

    def log_access(
        self,
        what: str,
        *,
        user_id: str | None = None,
        pseudonym: str | None = None,
        **details: object,
    ) -> None:
        """Log that the actor saw records. Their user, if given, is logged by pseudonym."""
        event_log.log_access(self._registry, what, user_id, pseudonym, details)

    # --- Internals ---

    @property
    def _registry(self) -> Registry:
        """The local registry. Each method that a writer cannot use fails here."""
        registry = self._local_or_remote
        if isinstance(registry, RemoteRegistry):
            raise PolicyError(
                f"This process only records, through {registry.client.name}. Anything else "
                "takes the keyring, so do it on that server, or unset BIMARK_SERVER_URL."
            )
        return registry

    def _run_probe(
        self,
        probers: Sequence[Prober],
        announce: Callable[[str], None] | None,
        progress: ProbeProgress | None,
    ) -> ProbeResult:
        from bimark_provenance.logprobs.probe import run_probe

        shared = self._registry.deployment
        self.initialize()  # Before any tokens are spent on a result that could not be kept.
        result = run_probe(probers, announce, progress)
        shared.servers.log_probe(result.for_the_ledger(), self._registry.actor)
        return result


def _load_assist(assist: str | Assist | None, engine: Engine) -> Assist | None:
    if not isinstance(assist, str):
        return assist
    from bimark_provenance.backends.choose import load_assist

    return load_assist(assist, engine)


def _load_embedder(by_meaning: bool | Embedder) -> Embedder:
    if callable(by_meaning):
        return by_meaning
    from bimark_provenance.backends.embedding import load_embedder

    return load_embedder()
