"""Stream a period's records as the few fields that a report needs, and judge each one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import NamedTuple

import sqlalchemy as sa

from bimark_provenance.passages.fingerprints import Fingerprints
from bimark_provenance.recording import NOT_CAPTURED
from bimark_provenance.recording.server_check import ServerCheck
from bimark_provenance.registry.database.tables import records
from bimark_provenance.registry.integrity.verify import Verification
from bimark_provenance.registry.ledger.key_history import key_history
from bimark_provenance.registry.records.budget import BitsNeeded
from bimark_provenance.registry.records.free_text import stored_tags
from bimark_provenance.registry.records.message_index import message_counts
from bimark_provenance.registry.records.reader import RecordFilter
from bimark_provenance.registry.records.record import is_watermarked, status_of
from bimark_provenance.registry.records.traceability import Traceability, damaged_among, judge
from bimark_provenance.registry.records.users import User, load_users
from bimark_provenance.registry.registry import Registry
from bimark_provenance.registry.servers.history import CheckHistory
from bimark_provenance.reports.compliance.model import LONG_TOKENS, Reason
from bimark_provenance.watermark.profile import MAX_MESSAGE_BITS

_PAGE = 5000
_USERS_KEPT = 50_000
# Any other word is the application's own, even if it is also one of a report's reasons.
_UNMARKED_REASONS: tuple[Reason, ...] = ("greedy", "record-only")
_ID = sa.cast(records.c.id, sa.Text).label("record_id")  # Parsing each UUID is slow.
# Before format 4, a record-only call that failed had no token count, and only this shows it.
_NO_WORDS = sa.case(
    (
        records.c.completion_tokens.is_(None),
        sa.func.length(records.c.fingerprints) == len(Fingerprints((), b"").to_bytes()),
    )
)
_COLUMNS = (
    "created_at",
    "model_id",
    "key_id",
    "unmarked_reason",
    "finish_reason",
    "completion_tokens",
    "strength",
    "user_seq",
    "erasure_stamp",
    "tags",
    "passage_strength",
    "wording_digest",
    "server_check",
    "imported_at",
)


class Output(NamedTuple):
    """One record in a report. ``reason`` says why it is an exception, if it is one.

    It is ``empty`` if its call ended early with no text, so that there was no reply to mark.
    It is ``stored`` if the registry holds the reply itself.
    It has a ``server_check`` if its odds are another server's own figures.
    """

    record_id: str
    created_at: datetime
    model_id: str
    key_id: str
    status: str
    tokens: int | None
    long: bool
    watermarked: bool
    strength: float | None
    traceability: Traceability
    reason: Reason | None
    user_seq: int | None
    erased: bool
    tags: str | None
    passage_strength: float | None
    empty: bool
    stored: bool
    server_check: ServerCheck | None
    imported_at: datetime | None


class Outputs:
    """The records under a filter, in one snapshot. They can be read more than once."""

    def __init__(
        self,
        connection: sa.Connection,
        registry: Registry,
        where: RecordFilter,
        show_users: bool,
        failed_check: Verification | None,
    ) -> None:
        """Users are named by their ids with ``show_users``, and otherwise by their pseudonyms.

        After a ``failed_check``, each record is checked again to find those that are damaged. No
        user is then shown, since any row could lead to the wrong person.
        """
        self._connection, self._keyring, self._show_users = connection, registry.keyring, show_users
        self._registry, self._failed_check = registry, failed_check
        self._revoked = {it.id for it in key_history(connection, self._keyring) if it.revoked_at}
        self._users: dict[int, User] = {}
        self._names: dict[int, str] = {}  # A pseudonym takes a keyed hash, so it is made once.
        self._query = (
            sa.select(_ID, *registry.database.columns_or_null(records.c[name] for name in _COLUMNS))
            .add_columns(_NO_WORDS)
            .where(*where.conditions(connection, registry))
            .order_by(records.c.created_at, records.c.id)
            .execution_options(yield_per=_PAGE)
        )
        self.checks = CheckHistory(connection, registry.keyring)
        self.bits_needed = BitsNeeded.among(message_counts(connection, registry))

    def pages(self) -> Iterator[list[Output]]:
        """Oldest first."""
        return self._pages(self._query)

    def exceptions(self) -> Iterator[list[Output]]:
        """Only the outputs that have a ``reason``. The database skips most of the others."""
        no_reason = sa.and_(
            records.c.unmarked_reason.is_(None),
            records.c.finish_reason.in_(["stop", "length"]),
            records.c.strength.between(self.bits_needed.watermark_beside_draws, MAX_MESSAGE_BITS),
        )
        query = self._query if self._failed_check else self._query.where(no_reason.is_not(True))
        for page in self._pages(query):
            yield [output for output in page if output.reason]

    def with_user_names(self, outputs: Sequence[Output]) -> Iterator[tuple[Output, str]]:
        """Pair each of a page's outputs with how the report names its user."""
        if len(self._users) > _USERS_KEPT:
            self._users.clear()
            self._names.clear()
        if self._failed_check is None:
            new = {output.user_seq for output in outputs} - self._users.keys()
            for seq, user in load_users(self._connection, self._keyring, new).items():
                self._users[seq] = user
                self._names[seq] = user.user_id if self._show_users else user.pseudonym
        for output in outputs:
            if output.user_seq is None:
                yield output, "(erased)" if output.erased else "(anonymous)"
            else:
                yield output, self._names.get(output.user_seq, "(withheld)")

    def tags_of(self, output: Output) -> str | None:
        """As JSON, for an output that :meth:`with_user_names` has just given."""
        user = self._users.get(output.user_seq or 0)
        key = self._keyring.find(output.key_id)
        return stored_tags(key, self._registry.tenant, output.record_id, user, output.tags)

    def _pages(self, query: sa.Executable) -> Iterator[list[Output]]:
        for rows in self._connection.execute(query).partitions(_PAGE):
            damaged: set[str] = set()
            if (check := self._failed_check) is not None:
                ids, prove = [row[0] for row in rows], bool(check.shared_problem_count)
                damaged = damaged_among(self._connection, self._registry, ids, prove=prove)
            yield [self._output(damaged, *row) for row in rows]

    def _output(
        self,
        damaged: set[str],
        record_id: str,
        created_at: datetime,
        model_id: str,
        key_id: str,
        unmarked: str | None,
        finish_reason: str | None,
        tokens: int | None,
        strength: float | None,
        user_seq: int | None,
        erasure_stamp: bytes | None,
        tags: str | None,
        passage_strength: float | None,
        wording_digest: bytes | None,
        probe: str | None,
        imported_at: datetime | None,
        no_words: bool | None,
    ) -> Output:
        # An altered SQLite row can hold anything, and the report must still say so.
        tokens = tokens if isinstance(tokens, int) else None
        strength = strength if isinstance(strength, float) else None
        status, marked = status_of(finish_reason), is_watermarked(unmarked, finish_reason, tokens)
        check = None if probe is None else self.checks.for_record(probe, created_at)
        erased = erasure_stamp is not None
        withdrawn = probe is not None and (check is None or check.withdrawn_at is not None)
        traceability = judge(
            self.bits_needed,
            damaged=record_id in damaged,
            imported=imported_at is not None,
            watermarked=marked,
            finish_reason=finish_reason,
            tokens=tokens,
            strength=strength,
            passage_strength=passage_strength,
            erased=erased,
            bound_withdrawn=withdrawn,
            key_revoked=key_id in self._revoked,
        )
        if erased or withdrawn or not isinstance(passage_strength, float):
            passage_strength = None
        reason: Reason | None = None if "watermark" in traceability.techniques else "weak"
        empty = status in ("failed", "interrupted") and (tokens == 0 or bool(no_words))
        if (why_not := traceability.why_not) in ("damaged", "imported"):
            reason = why_not
        elif finish_reason == NOT_CAPTURED:
            reason = "not-captured"
        elif unmarked is not None and not empty:
            reason = unmarked if unmarked in _UNMARKED_REASONS else "unmarked"
        elif status != "completed":
            reason = "interrupted"
        return Output(
            record_id,
            created_at,
            str(model_id),
            key_id,
            status,
            tokens,
            (tokens or 0) > LONG_TOKENS,
            marked,
            strength,
            traceability,
            reason,
            user_seq,
            erased,
            tags,
            passage_strength,
            empty,
            wording_digest is not None and not erased,
            check,
            imported_at,
        )
