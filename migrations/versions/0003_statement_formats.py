"""The format of each record's statements"""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade():
    op.add_column("bimark_records", sa.Column("statement_format", sa.SmallInteger(), nullable=True))


def downgrade():
    raise RuntimeError("Going back would lose records. Restore a backup instead.")
