"""The sessions of people who have signed in to the site"""

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"


def upgrade():
    moment = sa.DateTime(timezone=True).with_variant(sa.Text(), "sqlite")
    op.create_table(
        "bimark_sessions",
        sa.Column("hash", sa.LargeBinary(), nullable=False),
        sa.Column("claims", sa.Text(), nullable=False),
        sa.Column("ends_at", moment, nullable=False),
        sa.Column("stamp", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("hash", name="bimark_sessions_pk"),
    )


def downgrade():
    raise RuntimeError("Going back would lose records. Restore a backup instead.")
