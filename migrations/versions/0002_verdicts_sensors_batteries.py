"""Step verdicts, named sensors, battery ids and noted values."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.add_column("runs", sa.Column("battery", sa.Text()))
    op.add_column("steps", sa.Column("valid", sa.Boolean(), nullable=False, server_default=sa.true()))
    op.add_column("steps", sa.Column("reason", sa.Text(), nullable=False, server_default=""))
    op.add_column("steps", sa.Column("zero_a", sa.Double()))
    op.add_column("samples", sa.Column("sensors", sa.Text()))
    op.create_table(
        "sensors",
        sa.Column("run", sa.Integer(), sa.ForeignKey("runs.id"), primary_key=True),
        sa.Column("name", sa.Text(), primary_key=True),
        sa.Column("kind", sa.Text(), nullable=False),
    )
    op.create_table(
        "noted_values",
        sa.Column("id", sa.Integer(), primary_key=True),
        sa.Column("run", sa.Integer(), sa.ForeignKey("runs.id")),
        *(sa.Column(name, sa.Double(), nullable=False) for name in ("time", "elapsed_s", "value")),
        *(sa.Column(name, sa.Text(), nullable=False) for name in ("who", "name", "unit")),
    )
    op.create_index("noted_values_by_run", "noted_values", ["run"])
