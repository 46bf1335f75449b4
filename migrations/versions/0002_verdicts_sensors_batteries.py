"""Step verdicts, named sensors, battery ids, noted values, holds, and ids that survive a restore."""

import time

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

# Format 0001 stored no verdicts. A step gets the reason of the first of these conditions that it meets.
NOT_VALID = {
    "it was ended early, by an operator or by a limit": "flags LIKE '%cut_short%'",
    "over 1 % of its charge may have moved while nothing was watching": "unseen_ah > 0.01 * capacity_ah",
    "it ended before the battery was empty": "capacity_ah IS NOT NULL AND ended_by IN "
    "('time', 'charge', 'soc', 'battery_above', 'battery_below', 'chamber_above', 'chamber_below')",
}


def upgrade() -> None:
    _add_columns()
    _add_tables()
    connection = op.get_bind()
    for reason, condition in NOT_VALID.items():
        update = f"UPDATE steps SET valid = :valid, reason = :reason WHERE valid AND {condition}"
        connection.execute(sa.text(update), {"valid": False, "reason": reason})
    op.execute("UPDATE events SET uid = id")  # which is how MQTT has identified them so far
    first_run = connection.scalar(sa.text("SELECT created FROM runs ORDER BY id LIMIT 1"))
    connection.execute(sa.text("INSERT INTO origin VALUES (:created)"), {"created": first_run or time.time()})


def _add_columns() -> None:
    for name in ("battery", "battery_metadata", "hold"):
        op.add_column("runs", sa.Column(name, sa.Text()))
    op.create_index("runs_by_battery", "runs", ["battery"])
    op.create_index("runs_by_channel", "runs", ["station", "channel"])
    op.create_index("runs_by_hold", "runs", ["hold"])
    op.add_column("steps", sa.Column("valid", sa.Boolean(), nullable=False, server_default=sa.true()))
    op.add_column("steps", sa.Column("reason", sa.Text(), nullable=False, server_default=""))
    op.add_column("steps", sa.Column("zero_a", sa.Double()))
    op.add_column("samples", sa.Column("sensors", sa.Text()))
    op.add_column("events", sa.Column("uid", sa.BigInteger()))
    for name in ("machine", "process", "warning"):
        op.add_column("channels", sa.Column(name, sa.Text(), nullable=False, server_default=""))


def _add_tables() -> None:
    op.create_table("origin", sa.Column("created", sa.Double(), primary_key=True))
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
