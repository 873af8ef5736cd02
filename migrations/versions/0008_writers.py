"""Which writer a record came from, and when an access token expires"""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade():
    moment = sa.DateTime(timezone=True).with_variant(sa.Text(), "sqlite")
    op.add_column("bimark_records", sa.Column("writer", sa.Text()))
    op.add_column("bimark_tokens", sa.Column("expires_at", moment))


def downgrade():
    raise RuntimeError("Going back would lose records. Restore a backup instead.")
