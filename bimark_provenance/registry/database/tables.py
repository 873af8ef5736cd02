"""The schema. Every name starts with ``bimark_``, so that a database can be shared."""

from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa
from sqlalchemy import Column, ForeignKey, Index, Integer, LargeBinary, Table, Text

from bimark_provenance.base.canonical import timestamp

VERSION_TABLE = "bimark_alembic_version"
PREFIX = "bimark_"

metadata = sa.MetaData(
    naming_convention={
        "pk": "%(table_name)s_pk",
        "fk": "%(table_name)s_%(column_0_name)s_fk",
        "uq": "%(table_name)s_%(column_0_name)s_uq",
    }
)


class UtcDateTime(sa.TypeDecorator[datetime]):
    """A UTC time: ``timestamptz`` on PostgreSQL, and RFC 3339 text, which sorts, on SQLite."""

    impl = sa.DateTime(timezone=True)
    cache_ok = True

    def load_dialect_impl(self, dialect: sa.Dialect) -> sa.types.TypeEngine[Any]:
        return Text() if dialect.name == "sqlite" else sa.DateTime(timezone=True)

    def process_bind_param(self, value: datetime | None, dialect: sa.Dialect) -> Any:
        return timestamp(value) if value is not None and dialect.name == "sqlite" else value

    def process_result_value(self, value: Any, dialect: sa.Dialect) -> datetime | None:
        if value is None:
            return None
        try:
            moment = value if isinstance(value, datetime) else datetime.fromisoformat(value)
        except (TypeError, ValueError):
            # SQLite stores anything. The row must load, so that its integrity check can name it.
            return datetime.fromtimestamp(0, UTC)
        return moment.astimezone(UTC)


Serial = sa.BigInteger().with_variant(Integer(), "sqlite")
Id = sa.Uuid(as_uuid=False).with_variant(Text(), "sqlite")

#: The keys that have been used. It holds no secret, and exposes a wrong or outdated keyring.
keys = Table(
    "bimark_keys",
    metadata,
    Column("id", Text, primary_key=True),
    Column("created_at", UtcDateTime, nullable=False),
    Column("revoked_at", UtcDateTime),
)

tokenizers = Table(
    "bimark_tokenizers",
    metadata,
    Column("digest", Text, primary_key=True),
    Column("definition", LargeBinary, nullable=False),  # zlib
)

schemes = Table(
    "bimark_schemes",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("digest", Text, nullable=False, unique=True),
    Column("tenant", Text, nullable=False),
    Column("definition", Text, nullable=False),
    Index("bimark_schemes_by_tenant", "tenant"),
    sqlite_autoincrement=True,
)

#: How many model numbers each tenant gave out. Before format 4 it counted users too.
counters = Table(
    "bimark_counters",
    metadata,
    Column("tenant", Text, primary_key=True),
    Column("name", Text, primary_key=True),
    Column("value", sa.BigInteger, nullable=False),
)

models = Table(
    "bimark_models",
    metadata,
    Column("tenant", Text, primary_key=True),
    Column("model_id", Text, primary_key=True),
    Column("number", sa.BigInteger, nullable=False),
)

users = Table(
    "bimark_users",
    metadata,
    Column("seq", Serial, primary_key=True),
    Column("tenant", Text, nullable=False),
    Column("number", sa.BigInteger, nullable=False),
    Column("key_id", Text, nullable=False),
    Column("lookup", LargeBinary, nullable=False, unique=True),
    Column("box", LargeBinary, nullable=False),
    Index("bimark_users_by_number", "tenant", "number", unique=True),
    sqlite_autoincrement=True,
)

#: What a user field of ``bits`` holds for the user whose secret gives ``salt``. A row outlives its
#: user, so that the number is not given out again and old messages still decode.
user_numbers = Table(
    "bimark_user_numbers",
    metadata,
    Column("tenant", Text, primary_key=True),
    Column("bits", Integer, primary_key=True),
    Column("number", sa.BigInteger, primary_key=True),
    Column("salt", LargeBinary, nullable=False, unique=True),
)

BLOCKS = ("block_0", "block_1", "block_2", "block_3")

records = Table(
    "bimark_records",
    metadata,
    # Written before generation starts.
    Column("seq", Serial, primary_key=True),
    Column("id", Id, nullable=False, unique=True),
    Column("tenant", Text, nullable=False),
    Column("created_at", UtcDateTime, nullable=False),
    Column("model_id", Text, nullable=False),
    Column("key_id", Text, nullable=False),
    Column("scheme_id", Integer, ForeignKey(schemes.c.id)),
    *(Column(name, Integer) for name in BLOCKS),
    # True for a tag. NULL for a packed message, which the unique index then lets repeat.
    Column("exclusive", sa.Boolean),
    Column("unmarked_reason", Text),
    Column("sampling", Text, nullable=False),
    Column("prompt_tokens", Integer),
    Column("user_commitment", LargeBinary, nullable=False),
    Column("details_commitment", LargeBinary, nullable=False),
    # Cleared by erasure. The ledger covers these only through the two commitments.
    Column("user_seq", Serial, ForeignKey(users.c.seq)),
    Column("run_id", Text),
    Column("group_id", Text),
    Column("tags", Text),
    Column("prompt_digest", LargeBinary),
    Column("erasure_stamp", LargeBinary),
    # Written when generation ends. A stream writes its fingerprints and draws on the way too.
    Column("finished_at", UtcDateTime),
    Column("finish_reason", Text),
    Column("completion_tokens", Integer),
    Column("strength", sa.Double),
    Column("output_digest", LargeBinary),
    Column("fingerprints", LargeBinary),
    Column("stamp", LargeBinary, nullable=False),
    Column("draws", LargeBinary),  # Cleared by erasure, so the ledger covers only their digest.
    Column("draws_digest", LargeBinary),
    Column("passage_strength", sa.Double),
    Column("statement_format", sa.SmallInteger),  # NULL before format 3.
    Column("conversation_id", Text),  # Cleared by erasure, as are the wording and its words.
    Column("wording_digest", LargeBinary),
    Column("odds_steps", Integer),
    Column("indexed_words", LargeBinary),  # What ``words`` holds of it. No stamp covers this.
    Column("wording", LargeBinary),
    Column("server_check", Text),  # The id of the probe's event, if the odds are another server's.
    Column("server_misfit", LargeBinary),  # What the tests of fit won. No stamp covers this.
    Column("writer", Text),  # The name and id of its token, if it came through a server.
    Column("imported_at", UtcDateTime),  # If so, ``created_at`` is only what a log said.
    # Each of these holds the whole message, so that a search reads no table rows.
    Index("bimark_records_by_block_0", "scheme_id", *BLOCKS, "exclusive", unique=True),
    *(
        Index(f"bimark_records_by_block_{first}", "scheme_id", *BLOCKS[first:], *BLOCKS[:first])
        for first in (1, 2, 3)
    ),
    Index("bimark_records_by_scheme", "scheme_id", "seq"),
    Index("bimark_records_by_time", "tenant", "created_at", "id"),
    Index("bimark_records_by_user", "user_seq"),
    sqlite_autoincrement=True,
)

#: Conditions that have an index of their own, which holds only the rows that meet them.
IN_CONVERSATION = records.c.conversation_id.is_not(None)
UNMARKED_WITH_ODDS = records.c.block_0.is_(None) & records.c.odds_steps.is_not(None)
MARKED_WITHOUT_ODDS = records.c.block_0.is_not(None) & (
    records.c.odds_steps.is_(None)
    | records.c.finished_at.is_(None)
    | records.c.erasure_stamp.is_not(None)
)
AWAITS_INDEXING = (
    records.c.wording.is_not(None)
    & records.c.finished_at.is_not(None)
    & records.c.indexed_words.is_(None)
)
for _name, _condition, _leading in (
    ("by_conversation", IN_CONVERSATION, records.c.conversation_id),
    ("unmarked_with_odds", UNMARKED_WITH_ODDS, records.c.tenant),
    ("marked_without_odds", MARKED_WITHOUT_ODDS, records.c.scheme_id),
    ("awaiting_indexing", AWAITS_INDEXING, records.c.tenant),
):
    Index(
        f"bimark_records_{_name}",
        _leading,
        records.c.seq,
        sqlite_where=_condition,
        postgresql_where=_condition,
    )

#: What the operator has chosen for the whole registry.
settings = Table(
    "bimark_settings",
    metadata,
    Column("name", Text, primary_key=True),
    Column("value", Text, nullable=False),
    Column("stamp", LargeBinary, nullable=False),
)

#: The word index is cut into segments, so that adding to it touches few of its pages.
word_segments = Table(
    "bimark_word_segments",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("tenant", Text, nullable=False),
    Column("key_id", Text, nullable=False),
    Column("records", Integer, nullable=False),
    sqlite_autoincrement=True,
)

#: Keyed hashes of the words in ``records.wording``. Like every index, it only proposes records.
words = Table(
    "bimark_words",
    metadata,
    Column("segment", Integer, primary_key=True),
    Column("hash", Integer, primary_key=True),
    Column("record_seq", sa.BigInteger, primary_key=True),
    sqlite_with_rowid=False,
)

#: What each record's wording means. A ``space`` is one tenant, key and embedding model.
meanings = Table(
    "bimark_meanings",
    metadata,
    Column("record_seq", sa.BigInteger, primary_key=True),
    Column("space", sa.BigInteger, primary_key=True),
    Column("vector", LargeBinary, nullable=False),
)

#: An index over ``records.fingerprints``. It only proposes records; their own rows confirm.
passages = Table(
    "bimark_passages",
    metadata,
    Column("hash", sa.BigInteger, primary_key=True),
    Column("record_seq", sa.BigInteger, primary_key=True),
    sqlite_with_rowid=False,
)

events = Table(
    "bimark_events",
    metadata,
    Column("seq", Serial, primary_key=True),
    Column("id", Id, nullable=False, unique=True),
    Column("tenant", Text),  # NULL for key events, which concern every tenant
    Column("kind", Text, nullable=False),
    Column("created_at", UtcDateTime, nullable=False),
    Column("actor", Text, nullable=False),
    Column("details", Text, nullable=False),
    Column("stamp", LargeBinary, nullable=False),
    Index("bimark_events_by_kind", "kind", "created_at"),
    sqlite_autoincrement=True,
)

holds = Table(
    "bimark_holds",
    metadata,
    Column("id", Id, primary_key=True),
    Column("tenant", Text, nullable=False),
    Column("user_seq", Serial, ForeignKey(users.c.seq)),
    Column("since", UtcDateTime),
    Column("until", UtcDateTime),
    Column("reason", Text, nullable=False),
    Column("stamp", LargeBinary, nullable=False),
)

tokens = Table(
    "bimark_tokens",
    metadata,
    Column("id", Text, primary_key=True),
    Column("tenant", Text, nullable=False),
    Column("name", Text, nullable=False),
    Column("role", Text, nullable=False),
    Column("created_at", UtcDateTime, nullable=False),
    Column("revoked_at", UtcDateTime),
    Column("hash", LargeBinary, nullable=False),
    Column("stamp", LargeBinary, nullable=False),
    Column("expires_at", UtcDateTime),
)

sessions = Table(
    "bimark_sessions",
    metadata,
    Column("hash", LargeBinary, primary_key=True),
    Column("claims", Text, nullable=False),
    Column("ends_at", UtcDateTime, nullable=False),
    Column("stamp", LargeBinary, nullable=False),
)

#: Digests of the ids that upstream servers gave each tenant, through the gateway.
upstream_ids = Table(
    "bimark_upstream_ids",
    metadata,
    Column("digest", LargeBinary, primary_key=True),
    Column("tenant", Text, primary_key=True),
    Column("server", Text, primary_key=True),
    sqlite_with_rowid=False,
)

#: Ledger entries that await sealing. Writers only ever append here, so none waits for the tree.
queue = Table(
    "bimark_queue",
    metadata,
    Column("seq", Serial, primary_key=True),
    Column("kind", Text, nullable=False),
    Column("entry_id", Id, nullable=False),
    Column("digest", LargeBinary, nullable=False),
    Index("bimark_queue_by_entry", "entry_id"),
    sqlite_autoincrement=True,
)

leaves = Table(
    "bimark_leaves",
    metadata,
    Column("position", Serial, primary_key=True, autoincrement=False),
    Column("kind", Text, nullable=False),
    Column("entry_id", Id, nullable=False),
    Column("digest", LargeBinary, nullable=False),
    Column("purge_stamp", LargeBinary),
    Index("bimark_leaves_by_entry", "entry_id"),
)

#: The roots of complete subtrees, at every fourth level.
nodes = Table(
    "bimark_nodes",
    metadata,
    Column("level", Integer, primary_key=True),
    Column("position", sa.BigInteger, primary_key=True),
    Column("hash", LargeBinary, nullable=False),
    sqlite_with_rowid=False,
)

checkpoints = Table(
    "bimark_checkpoints",
    metadata,
    Column("size", Serial, primary_key=True, autoincrement=False),
    # Unique, so that of two sealers extending the same tree only one commits.
    Column("previous_size", sa.BigInteger, nullable=False, unique=True),
    Column("envelope", Text, nullable=False),
)
