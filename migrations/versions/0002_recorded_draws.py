"""Recorded draws"""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade():
    # Neither database rewrites a table for a column that may be NULL, so this takes no time.
    op.add_column("bimark_records", sa.Column("draws", sa.LargeBinary(), nullable=True))
    op.add_column("bimark_records", sa.Column("draws_digest", sa.LargeBinary(), nullable=True))
    op.add_column("bimark_records", sa.Column("passage_strength", sa.Double(), nullable=True))


def downgrade():
    raise RuntimeError("Going back would lose records. Restore a backup instead.")
