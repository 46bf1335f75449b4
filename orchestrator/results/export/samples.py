"""The `samples` table. It needs neither the campaign nor SciPy, whose imports would take longer than it."""

from datetime import datetime

import numpy as np
from sqlalchemy import Connection

from orchestrator.results.export.table import BlockTable, Columns, floats
from orchestrator.results.queries.samples import COLUMNS, read_blocks, read_sensors
from orchestrator.store.runs import Run


def samples_table(connection: Connection, run: Run, step: int | None) -> BlockTable:
    columns: Columns = {"time": datetime, "elapsed_s": float, "step": int}
    columns |= floats("voltage_v current_a battery_degc chamber_degc") | {"simulated": bool}
    names = [each.name for each in read_sensors(connection, run.id)]
    columns |= {f"sensor.{name}" if name in columns else name: float for name in names}
    blocks = read_blocks(connection, run, step, names)
    return BlockTable(columns, (np.insert(each, len(COLUMNS), run.simulated, axis=1) for each in blocks))
