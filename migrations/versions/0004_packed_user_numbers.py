"""The numbers that packed messages give to users"""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade():
    op.create_table(
        "bimark_user_numbers",
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("bits", sa.Integer(), nullable=False),
        sa.Column("number", sa.BigInteger(), nullable=False),
        sa.Column("salt", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("tenant", "bits", "number", name="bimark_user_numbers_pk"),
        sa.UniqueConstraint("salt", name="bimark_user_numbers_salt_uq"),
    )


def downgrade():
    raise RuntimeError("Going back would lose records. Restore a backup instead.")
