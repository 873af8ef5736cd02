"""Which tenant was given each id of something that an upstream server stores"""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade():
    op.create_table(
        "bimark_upstream_ids",
        sa.Column("digest", sa.LargeBinary(), nullable=False),
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("server", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("digest", "tenant", "server", name="bimark_upstream_ids_pk"),
        sqlite_with_rowid=False,
    )


def downgrade():
    raise RuntimeError("Going back would lose records. Restore a backup instead.")
