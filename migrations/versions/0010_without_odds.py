"""An index of the marked records that have no odds, which only their watermark may find"""

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"


def upgrade():
    condition = sa.text(
        "block_0 IS NOT NULL AND "
        "(odds_steps IS NULL OR finished_at IS NULL OR erasure_stamp IS NOT NULL)"
    )
    op.create_index(
        "bimark_records_marked_without_odds",
        "bimark_records",
        ["scheme_id", "seq"],
        sqlite_where=condition,
        postgresql_where=condition,
    )


def downgrade():
    raise RuntimeError("Going back would lose records. Restore a backup instead.")
