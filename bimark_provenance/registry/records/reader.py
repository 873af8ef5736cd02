"""Read records, checking each one's stamp and commitments on the way out."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import sqlalchemy as sa
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.functions import FunctionElement

from bimark_provenance.errors import InputError
from bimark_provenance.keys import Keyring, Scheme
from bimark_provenance.keys.keyring import stamp_key_id
from bimark_provenance.keys.messages import format_message
from bimark_provenance.passages.draws import Draws
from bimark_provenance.passages.kept import KeptReply
from bimark_provenance.registry.database import tables
from bimark_provenance.registry.findings import Finding, describe_finding
from bimark_provenance.registry.ledger.key_history import key_history
from bimark_provenance.registry.names import check_datetime, check_name, parse_id
from bimark_provenance.registry.records import statements
from bimark_provenance.registry.records.checking import CheckedRow, check_row
from bimark_provenance.registry.records.free_text import stored_tags
from bimark_provenance.registry.records.record import Record, UserState, is_watermarked, status_of
from bimark_provenance.registry.records.users import (
    PSEUDONYM,
    User,
    find_by_pseudonym,
    find_users,
    load_users,
)
from bimark_provenance.registry.registry import Registry
from bimark_provenance.registry.servers.history import CheckHistory

PAGE = 500


_records = tables.records
_SCHEME = (
    tables.schemes.c.digest.label("scheme_digest"),
    tables.schemes.c.definition.label("scheme_definition"),
)
_WITH_SCHEME = _records.outerjoin(tables.schemes)


class _Likely(FunctionElement[Any]):
    """A condition that most rows meet. PostgreSQL knows that from its statistics."""

    inherit_cache = True


@compiles(_Likely)
def _compile_likely(element: _Likely, compiler: SQLCompiler, **options: Any) -> str:
    condition = compiler.process(element.clauses, **options)
    return f"likely({condition})" if compiler.dialect.name == "sqlite" else condition


def of_tenant(tenant: str) -> sa.ColumnElement[bool]:
    """The condition for a tenant's records.

    SQLite takes a plain comparison to leave a few rows, and so reads them all by the tenant's
    index in preference to one that would find the rows wanted.
    """
    return _Likely(_records.c.tenant == tenant)


@dataclass(frozen=True, kw_only=True)
class RecordFilter:
    """Which records to take. ``since`` is included and ``until`` is not.

    ``writer`` is the id of a writer's token.
    """

    user_id: str | None = None
    model_id: str | None = None
    since: datetime | None = None
    until: datetime | None = None
    group_id: str | None = None
    pseudonym: str | None = None
    conversation_id: str | None = None
    writer: str | None = None

    def __post_init__(self) -> None:
        for moment in (self.since, self.until):
            if moment is not None:
                check_datetime(moment)
        if self.since and self.until and self.since >= self.until:
            raise InputError(f"The period starts ({self.since}) after it ends ({self.until}).")
        for field in ("model_id", "group_id", "conversation_id", "writer"):
            if (name := getattr(self, field)) is not None:
                check_name(field.replace("_", " "), name)
        if self.pseudonym is not None and not PSEUDONYM.fullmatch(str(self.pseudonym)):
            raise InputError("A pseudonym is 'user-' and 12 characters, as a report shows it.")

    def conditions(
        self, connection: sa.Connection, registry: Registry
    ) -> list[sa.ColumnElement[bool]]:
        """The filter as SQL, always within the tenant."""
        conditions = [of_tenant(registry.tenant)]
        if self.user_id is not None:
            users = find_users(connection, registry.keyring, registry.tenant, self.user_id)
            conditions.append(_records.c.user_seq.in_([user.seq for user in users]))
        if self.pseudonym is not None:
            users = find_by_pseudonym(connection, registry.keyring, registry.tenant, self.pseudonym)
            conditions.append(_records.c.user_seq.in_([user.seq for user in users]))
        if self.model_id is not None:
            conditions.append(_records.c.model_id == self.model_id)
        if self.group_id is not None:
            conditions.append(_records.c.group_id == self.group_id)
        if self.conversation_id is not None:
            [column] = registry.database.columns_or_null([_records.c.conversation_id])
            conditions.append(column == self.conversation_id)
        if self.writer is not None:
            [column] = registry.database.columns_or_null([_records.c.writer])
            ending = f" (token {self.writer})"
            conditions.append(sa.cast(column, sa.Text).endswith(ending, autoescape=True))
        if self.since is not None:
            conditions.append(_records.c.created_at >= self.since)
        if self.until is not None:
            conditions.append(_records.c.created_at < self.until)
        return conditions

    def admits(self, record: Record) -> bool:
        """Whether a record's model and time pass."""
        return (
            self.model_id in (None, record.model_id)
            and (self.since is None or record.created_at >= self.since)
            and (self.until is None or record.created_at < self.until)
        )


@dataclass(frozen=True, repr=False)
class StoredRecord:
    """A record with what it was checked against.

    Attributes:
        record: The public view.
        row: Its columns.
        user: Its user, if the row leads to one.
        scheme: Its scheme, unless it is record-only.
        statements: What the ledger should hold, by kind. Empty if the row is unreadable.
        digests: The hash of each.
    """

    record: Record
    row: statements.Columns
    user: User | None
    scheme: Scheme | None
    statements: dict[str, dict[str, Any]]
    digests: dict[str, bytes]

    def draws(self, keyring: Keyring) -> Draws | None:
        """The record's draws, if it is intact and has any."""
        if self.record.problems or not self.record.has_draws:
            return None
        secret = statements.draws_secret(keyring.get(self.record.key_id), self.row, self.user)
        return Draws.decrypt(secret, self.row["draws"])

    def reply(self, keyring: Keyring, *, with_steps: bool = True) -> KeptReply | None:
        """The record's wording with its odds, if it is intact and has any."""
        if self.record.problems or not self.record.has_wording:
            return None
        secret = statements.draws_secret(keyring.get(self.record.key_id), self.row, self.user)
        return KeptReply.decrypt(secret, self.row["wording"], with_steps=with_steps)

    def with_problems(self, problems: Sequence[Finding]) -> StoredRecord:
        """A copy with these problems added. A record that has a problem names no user."""
        if not problems:
            return self
        codes = (*self.record.problem_codes, *problems)
        record = replace(
            self.record,
            problem_codes=codes,
            problems=tuple(": ".join(describe_finding(code)) for code in codes),
            user_id=None,
            pseudonym=None,
            user_state="withheld",
        )
        return replace(self, record=record)


def fetch(
    connection: sa.Connection,
    registry: Registry,
    *conditions: sa.ColumnElement[bool],
    order: Sequence[Any] = (_records.c.seq,),
    limit: int | None = None,
) -> list[StoredRecord]:
    """Load and check the matching rows, of any tenant unless a condition says otherwise."""
    if not (found := check_rows(connection, registry, conditions, {}, order, limit)):
        return []
    keyring = registry.keyring
    revoked = {key.id for key in key_history(connection, keyring) if key.revoked_at}
    probes = {str(it.row["server_check"]) for it in found if it.row["server_check"] is not None}
    checks = CheckHistory(connection, keyring, probes) if probes else None
    return [_stored_record(keyring, checked, revoked, checks) for checked in found]


def stored_record(
    connection: sa.Connection, registry: Registry, record_id: str
) -> StoredRecord | None:
    """The tenant's record with this id, if there is one."""
    ours = _records.c.id == parse_id("record", record_id), of_tenant(registry.tenant)
    return next(iter(fetch(connection, registry, *ours)), None)


def check_rows(
    connection: sa.Connection,
    registry: Registry,
    conditions: Sequence[sa.ColumnElement[bool]],
    users: dict[int, User],
    order: Sequence[Any] = (_records.c.seq,),
    limit: int | None = None,
) -> list[CheckedRow]:
    """As :func:`fetch`, without building a ``Record``. ``users`` is a cache, which it fills."""
    columns = registry.database.columns_or_null(_records.c)
    query = sa.select(*columns, *_SCHEME).select_from(_WITH_SCHEME)
    query = query.where(*conditions).order_by(*order).limit(limit)
    result = connection.execute(query.execution_options(binary=True))
    names = list(result.keys())
    if not (rows := [dict(zip(names, row, strict=True)) for row in result.all()]):
        return []
    keyring, parse = registry.keyring, registry.schemes.parse
    users |= load_users(connection, keyring, {row["user_seq"] for row in rows} - users.keys())
    return [
        check_row(
            keyring,
            row,
            row["scheme_digest"] and parse(row["scheme_digest"], row["scheme_definition"]),
            users.get(row["user_seq"]),
        )
        for row in rows
    ]


def pages(
    connection: sa.Connection, registry: Registry, *conditions: sa.ColumnElement[bool]
) -> Iterator[list[StoredRecord]]:
    """:func:`fetch` in bounded memory, in order of insertion."""
    page = fetch(connection, registry, *conditions, limit=PAGE)
    while page:
        yield page
        after = _records.c.seq > page[-1].row["seq"]
        page = fetch(connection, registry, *conditions, after, limit=PAGE)


def _used_any_key(row: statements.Columns, key_ids: set[str]) -> bool:
    """A record that was finished after a rotation is stamped with another key than its own."""
    stamp = row["stamp"]
    return row["key_id"] in key_ids or (isinstance(stamp, bytes) and stamp_key_id(stamp) in key_ids)


def _stored_record(
    keyring: Keyring, checked: CheckedRow, revoked_keys: set[str], checks: CheckHistory | None
) -> StoredRecord:
    row, scheme, user, claims, digests, problems = checked
    check = checks.for_record(row["server_check"], row["created_at"]) if checks else None
    stamped = Finding.CONTENTS_ALTERED not in problems
    state: UserState = "erased" if row["erasure_stamp"] else "known" if user else "anonymous"
    message = statements.message_of(row) if stamped else None
    marked = scheme if message is not None else None
    has_wording = row["wording"] is not None and row["erasure_stamp"] is None
    odds_hold = row["server_check"] is None or (check is not None and not check.withdrawn_at)
    tags = None if problems else row["tags"]
    tags = tags and stored_tags(keyring.find(row["key_id"]), row["tenant"], row["id"], user, tags)
    record = Record(
        **{name: row[name] for name in _COPIED},
        user_id=user.user_id if user else None,
        user_state=state,
        pseudonym=user.pseudonym if user else None,
        watermarked=is_watermarked(
            row["unmarked_reason"], row["finish_reason"], row["completion_tokens"]
        ),
        message=format_message(message or 0, marked.profile.message_bits) if marked else None,
        message_form=("packed" if marked.packed else "tag") if marked else None,
        key_revoked=_used_any_key(row, revoked_keys),
        profile=marked.profile.to_dict() if marked else None,
        tokenizer=scheme.tokenizer if scheme else None,
        sampling=json.loads(row["sampling"]) if stamped else {},
        status=status_of(row["finish_reason"]),
        tags=json.loads(tags) if tags else {},
        prompt_digest=_hex(row["prompt_digest"]),
        output_digest=_hex(row["output_digest"]),
        has_draws=row["draws"] is not None and row["erasure_stamp"] is None,
        has_wording=has_wording,
        has_odds=has_wording and bool(row["odds_steps"]) and odds_hold,
        server_check=check,
    )
    return StoredRecord(record, row, user, scheme, claims, digests).with_problems(problems)


_COPIED = (
    "id",
    "tenant",
    "model_id",
    "created_at",
    "unmarked_reason",
    "key_id",
    "prompt_tokens",
    "completion_tokens",
    "strength",
    "finish_reason",
    "finished_at",
    "run_id",
    "group_id",
    "conversation_id",
    "passage_strength",
    "writer",
    "imported_at",
)


def _hex(value: object) -> str | None:
    return value.hex() if isinstance(value, bytes) else None
