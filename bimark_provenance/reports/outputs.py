"""Stream a period's records as the few fields that a report needs, and judge each one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import NamedTuple

import sqlalchemy as sa

from bimark_provenance.passages.fingerprints import Fingerprints
from bimark_provenance.recording import NOT_CAPTURED, Technique
from bimark_provenance.recording.server_check import ServerCheck
from bimark_provenance.registry.database.tables import records
from bimark_provenance.registry.records.budget import BitsNeeded
from bimark_provenance.registry.records.labels import stored_tags
from bimark_provenance.registry.records.reader import RecordFilter
from bimark_provenance.registry.records.record import is_watermarked, status_of
from bimark_provenance.registry.records.search import message_counts
from bimark_provenance.registry.records.users import User, load_users
from bimark_provenance.registry.registry import Registry
from bimark_provenance.registry.servers.history import CheckHistory
from bimark_provenance.reports.model import LONG_TOKENS, REASONS, Reason
from bimark_provenance.watermark.profile import MAX_MESSAGE_BITS

_PAGE = 5000
_USERS_KEPT = 50_000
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
    traceable: bool
    reason: Reason | None
    user_seq: int | None
    erased: bool
    tags: str | None
    passage_strength: float | None
    attributable_by: tuple[Technique, ...]
    empty: bool
    stored: bool
    server_check: ServerCheck | None


class Outputs:
    """The records under a filter, in one snapshot. They can be read more than once."""

    def __init__(
        self, connection: sa.Connection, registry: Registry, where: RecordFilter, naming: str
    ) -> None:
        """``naming`` is the attribute of a user to show, or ``withheld`` to show none."""
        self._connection, self._keyring, self._naming = connection, registry.keyring, naming
        self._tenant = registry.tenant
        self._users: dict[int, tuple[str, User]] = {}
        self._query = (
            sa.select(_ID, *registry.database.readable(records.c[name] for name in _COLUMNS))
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
        """Only the outputs that have a ``reason``. The database skips the plainly sound ones."""
        sound = sa.and_(
            records.c.unmarked_reason.is_(None),
            records.c.finish_reason.in_(["stop", "length"]),
            records.c.strength.between(self.bits_needed.watermark_beside_draws, MAX_MESSAGE_BITS),
        )
        for page in self._pages(self._query.where(sound.is_not(True))):
            yield [output for output in page if output.reason]

    def named(self, outputs: Sequence[Output]) -> Iterator[tuple[Output, str]]:
        """Pair each of a page's outputs with how the report names its user."""
        if len(self._users) > _USERS_KEPT:
            self._users.clear()
        if self._naming != "withheld":
            new = {output.user_seq for output in outputs} - self._users.keys()
            for seq, user in load_users(self._connection, self._keyring, new).items():
                self._users[seq] = getattr(user, self._naming), user
        for output in outputs:
            if output.user_seq is None:
                yield output, "(erased)" if output.erased else "(anonymous)"
            else:
                yield output, self._users.get(output.user_seq, ["(withheld)"])[0]

    def tags_of(self, output: Output) -> str | None:
        """As JSON, for an output that :meth:`named` has just given."""
        _, user = self._users.get(output.user_seq or 0, (None, None))
        key = self._keyring.find(output.key_id)
        return stored_tags(key, self._tenant, output.record_id, user, output.tags)

    def _pages(self, query: sa.Executable) -> Iterator[list[Output]]:
        for rows in self._connection.execute(query).partitions(_PAGE):
            yield [self._judge(*row) for row in rows]

    def _judge(
        self,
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
        no_words: bool | None,
    ) -> Output:
        # An altered SQLite row can hold anything, and the report must still say so.
        tokens = tokens if isinstance(tokens, int) else None
        strength = strength if isinstance(strength, float) else None
        status, marked = status_of(finish_reason), is_watermarked(unmarked, finish_reason, tokens)
        if erasure_stamp is not None or not isinstance(passage_strength, float):
            passage_strength = None  # Erasure destroys the draws and the odds.
        check = None if probe is None else self.checks.for_record(probe, created_at)
        if probe is not None and (check is None or check.withdrawn_at):
            passage_strength = None
        techniques = tuple(self.bits_needed.met_by(strength if marked else None, passage_strength))
        traceable = "watermark" in techniques
        reason: Reason | None = None if traceable else "weak"
        empty = status in ("failed", "interrupted") and (tokens == 0 or bool(no_words))
        if finish_reason == NOT_CAPTURED:
            reason = "not-captured"
        elif unmarked is not None and not empty:
            reason = unmarked if unmarked in REASONS else "unmarked"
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
            traceable,
            reason,
            user_seq,
            erasure_stamp is not None,
            tags,
            passage_strength,
            techniques,
            empty,
            wording_digest is not None and erasure_stamp is None,
            check,
        )
