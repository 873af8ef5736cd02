"""The first schema"""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

MOMENT = sa.DateTime(timezone=True).with_variant(sa.Text(), "sqlite")
SERIAL = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
ID = sa.Uuid(as_uuid=False).with_variant(sa.Text(), "sqlite")


def upgrade():
    op.create_table(
        "bimark_checkpoints",
        sa.Column("size", SERIAL, autoincrement=False, nullable=False),
        sa.Column("previous_size", sa.BigInteger(), nullable=False),
        sa.Column("envelope", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("size", name=op.f("bimark_checkpoints_pk")),
        sa.UniqueConstraint("previous_size", name=op.f("bimark_checkpoints_previous_size_uq")),
    )
    op.create_table(
        "bimark_counters",
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("value", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("tenant", "name", name=op.f("bimark_counters_pk")),
    )
    op.create_table(
        "bimark_events",
        sa.Column("seq", SERIAL, nullable=False),
        sa.Column("id", ID, nullable=False),
        sa.Column("tenant", sa.Text(), nullable=True),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("created_at", MOMENT, nullable=False),
        sa.Column("actor", sa.Text(), nullable=False),
        sa.Column("details", sa.Text(), nullable=False),
        sa.Column("stamp", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("seq", name=op.f("bimark_events_pk")),
        sa.UniqueConstraint("id", name=op.f("bimark_events_id_uq")),
        sqlite_autoincrement=True,
    )
    op.create_index("bimark_events_by_kind", "bimark_events", ["kind", "created_at"], unique=False)
    op.create_table(
        "bimark_keys",
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("created_at", MOMENT, nullable=False),
        sa.Column("revoked_at", MOMENT, nullable=True),
        sa.PrimaryKeyConstraint("id", name=op.f("bimark_keys_pk")),
    )
    op.create_table(
        "bimark_leaves",
        sa.Column("position", SERIAL, autoincrement=False, nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("entry_id", ID, nullable=False),
        sa.Column("digest", sa.LargeBinary(), nullable=False),
        sa.Column("purge_stamp", sa.LargeBinary(), nullable=True),
        sa.PrimaryKeyConstraint("position", name=op.f("bimark_leaves_pk")),
    )
    op.create_index("bimark_leaves_by_entry", "bimark_leaves", ["entry_id"], unique=False)
    op.create_table(
        "bimark_models",
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("model_id", sa.Text(), nullable=False),
        sa.Column("number", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("tenant", "model_id", name=op.f("bimark_models_pk")),
    )
    op.create_table(
        "bimark_nodes",
        sa.Column("level", sa.Integer(), nullable=False),
        sa.Column("position", sa.BigInteger(), nullable=False),
        sa.Column("hash", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("level", "position", name=op.f("bimark_nodes_pk")),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "bimark_passages",
        sa.Column("hash", sa.BigInteger(), nullable=False),
        sa.Column("record_seq", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("hash", "record_seq", name=op.f("bimark_passages_pk")),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "bimark_queue",
        sa.Column("seq", SERIAL, nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("entry_id", ID, nullable=False),
        sa.Column("digest", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("seq", name=op.f("bimark_queue_pk")),
        sqlite_autoincrement=True,
    )
    op.create_index("bimark_queue_by_entry", "bimark_queue", ["entry_id"], unique=False)
    op.create_table(
        "bimark_schemes",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("digest", sa.Text(), nullable=False),
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("definition", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("bimark_schemes_pk")),
        sa.UniqueConstraint("digest", name=op.f("bimark_schemes_digest_uq")),
        sqlite_autoincrement=True,
    )
    op.create_index("bimark_schemes_by_tenant", "bimark_schemes", ["tenant"], unique=False)
    op.create_table(
        "bimark_tokenizers",
        sa.Column("digest", sa.Text(), nullable=False),
        sa.Column("definition", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("digest", name=op.f("bimark_tokenizers_pk")),
    )
    op.create_table(
        "bimark_tokens",
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("role", sa.Text(), nullable=False),
        sa.Column("created_at", MOMENT, nullable=False),
        sa.Column("revoked_at", MOMENT, nullable=True),
        sa.Column("hash", sa.LargeBinary(), nullable=False),
        sa.Column("stamp", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("bimark_tokens_pk")),
    )
    op.create_table(
        "bimark_users",
        sa.Column("seq", SERIAL, nullable=False),
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("number", sa.BigInteger(), nullable=False),
        sa.Column("key_id", sa.Text(), nullable=False),
        sa.Column("lookup", sa.LargeBinary(), nullable=False),
        sa.Column("box", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("seq", name=op.f("bimark_users_pk")),
        sa.UniqueConstraint("lookup", name=op.f("bimark_users_lookup_uq")),
        sqlite_autoincrement=True,
    )
    op.create_index("bimark_users_by_number", "bimark_users", ["tenant", "number"], unique=True)
    op.create_table(
        "bimark_holds",
        sa.Column("id", ID, nullable=False),
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("user_seq", SERIAL, nullable=True),
        sa.Column("since", MOMENT, nullable=True),
        sa.Column("until", MOMENT, nullable=True),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.Column("stamp", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(
            ["user_seq"], ["bimark_users.seq"], name=op.f("bimark_holds_user_seq_fk")
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("bimark_holds_pk")),
    )
    op.create_table(
        "bimark_records",
        sa.Column("seq", SERIAL, nullable=False),
        sa.Column("id", ID, nullable=False),
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("created_at", MOMENT, nullable=False),
        sa.Column("model_id", sa.Text(), nullable=False),
        sa.Column("key_id", sa.Text(), nullable=False),
        sa.Column("scheme_id", sa.Integer(), nullable=True),
        sa.Column("block_0", sa.Integer(), nullable=True),
        sa.Column("block_1", sa.Integer(), nullable=True),
        sa.Column("block_2", sa.Integer(), nullable=True),
        sa.Column("block_3", sa.Integer(), nullable=True),
        sa.Column("exclusive", sa.Boolean(), nullable=True),
        sa.Column("unmarked_reason", sa.Text(), nullable=True),
        sa.Column("sampling", sa.Text(), nullable=False),
        sa.Column("prompt_tokens", sa.Integer(), nullable=True),
        sa.Column("user_commitment", sa.LargeBinary(), nullable=False),
        sa.Column("details_commitment", sa.LargeBinary(), nullable=False),
        sa.Column("user_seq", SERIAL, nullable=True),
        sa.Column("run_id", sa.Text(), nullable=True),
        sa.Column("group_id", sa.Text(), nullable=True),
        sa.Column("tags", sa.Text(), nullable=True),
        sa.Column("prompt_digest", sa.LargeBinary(), nullable=True),
        sa.Column("erasure_stamp", sa.LargeBinary(), nullable=True),
        sa.Column("finished_at", MOMENT, nullable=True),
        sa.Column("finish_reason", sa.Text(), nullable=True),
        sa.Column("completion_tokens", sa.Integer(), nullable=True),
        sa.Column("strength", sa.Double(), nullable=True),
        sa.Column("output_digest", sa.LargeBinary(), nullable=True),
        sa.Column("fingerprints", sa.LargeBinary(), nullable=True),
        sa.Column("stamp", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(
            ["scheme_id"], ["bimark_schemes.id"], name=op.f("bimark_records_scheme_id_fk")
        ),
        sa.ForeignKeyConstraint(
            ["user_seq"], ["bimark_users.seq"], name=op.f("bimark_records_user_seq_fk")
        ),
        sa.PrimaryKeyConstraint("seq", name=op.f("bimark_records_pk")),
        sa.UniqueConstraint("id", name=op.f("bimark_records_id_uq")),
        sqlite_autoincrement=True,
    )
    op.create_index(
        "bimark_records_by_block_0",
        "bimark_records",
        ["scheme_id", "block_0", "block_1", "block_2", "block_3", "exclusive"],
        unique=True,
    )
    op.create_index(
        "bimark_records_by_block_1",
        "bimark_records",
        ["scheme_id", "block_1", "block_2", "block_3", "block_0"],
        unique=False,
    )
    op.create_index(
        "bimark_records_by_block_2",
        "bimark_records",
        ["scheme_id", "block_2", "block_3", "block_0", "block_1"],
        unique=False,
    )
    op.create_index(
        "bimark_records_by_block_3",
        "bimark_records",
        ["scheme_id", "block_3", "block_0", "block_1", "block_2"],
        unique=False,
    )
    op.create_index(
        "bimark_records_by_scheme", "bimark_records", ["scheme_id", "seq"], unique=False
    )
    op.create_index(
        "bimark_records_by_time", "bimark_records", ["tenant", "created_at", "id"], unique=False
    )
    op.create_index("bimark_records_by_user", "bimark_records", ["user_seq"], unique=False)


def downgrade():
    raise RuntimeError("Going back would lose records. Restore a backup instead.")
