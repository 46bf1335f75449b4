"""Runs written straight into a database, so that every answer is known beforehand."""

from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from orchestrator.campaign.load import compile_source
from orchestrator.model.program import CampaignSource
from orchestrator.store import campaigns, runs, tables
from orchestrator.store.captures import capture_row
from orchestrator.store.database import open_database

EPOCH = 1_800_000_000.0  # 2027-01-15T08:00:00Z
CAMPAIGN = """
name: made-up
battery: {name: test, chemistry: lead-acid, capacity: 65 Ah, end_of_discharge: 10.5 V}
limits: {undervoltage: 9 V, overvoltage: 15.6 V, battery_temperature: 70 degC}
steps:
  - rest: 1 h
"""


@cache
def _empty_database():
    """Copying one takes a hundredth of the time of running the migrations."""
    with TemporaryDirectory() as folder:
        open_database(file := Path(folder, "empty.db"), create=True).dispose()
        return file.read_bytes()


class MadeUp:
    def __init__(self, where, simulated=False, campaign=CAMPAIGN, epoch=EPOCH):
        self.epoch = epoch
        if isinstance(where, Path) and not where.exists():
            where.parent.mkdir(parents=True, exist_ok=True)
            where.write_bytes(_empty_database())
        self.engine = open_database(where, create=True)
        self.steps = self.samples = 0
        self.elapsed_s = 0.0
        with self.engine.begin() as connection:
            program = compile_source(CampaignSource("made-up.yaml", campaign))
            self.id = campaigns.create_run(connection, program, "lab", "a", "test", "running").id
            connection.execute(tables.runs.update().filter_by(id=self.id).values(simulated=simulated))

    def step(
        self, kind, amps=0.0, hours=1.0, volts=(12.846, 12.846), degc=20.0, captures=(), points=3, **row
    ):
        """The voltage runs in straight lines through `volts`. Other keywords set columns of `steps`.

        A step with a `reason` is not valid.
        """
        row.setdefault("valid", not row.get("reason"))
        self.steps += 1
        key, ah, mean_v = {"run": self.id, "step": self.steps}, amps * hours, float(np.mean(volts))
        times = self.elapsed_s + np.linspace(0, 3600 * hours, points)
        trace = np.interp(np.linspace(0, 1, points), np.linspace(0, 1, len(volts)), volts)
        samples = [
            key
            | {"number": self.samples + number, "time": self.epoch + at, "elapsed_s": at, "voltage_v": volt}
            | {"current_a": amps, "battery_degc": degc, "chamber_degc": None}
            for number, (at, volt) in enumerate(zip(times.tolist(), trace.tolist(), strict=True), 1)
        ]
        step = key | {"kind": kind, "label": "", "ended_by": "time", "flags": "", "counters": {}}
        step |= {"started": self.epoch + self.elapsed_s, "duration_s": 3600 * hours, "unseen_ah": 0.0}
        step |= {"charge_ah": max(ah, 0), "discharge_ah": max(-ah, 0)}
        step |= {"charge_wh": max(ah, 0) * mean_v, "discharge_wh": max(-ah, 0) * mean_v}
        self.samples += points
        self.elapsed_s += 3600 * hours
        state = {"steps": self.steps, "elapsed_s": self.elapsed_s, "time": self.epoch + self.elapsed_s}
        with self.engine.begin() as connection:
            connection.execute(tables.steps.insert(), step | row)
            connection.execute(tables.samples.insert(), samples)
            for capture in captures:
                connection.execute(tables.captures.insert(), key | capture_row(capture))
            connection.execute(
                tables.runs.update().filter_by(id=self.id).values(samples=self.samples, state=state)
            )
        return self.steps

    def charge(self, ah, **more):
        return self.step("charge", 10.0, ah / 10, (12.0, 14.0), **more)

    def discharge(self, ah, amps=65.0, **more):
        return self.step("discharge", -amps, ah / amps, (12.5, 10.5), **{"ended_by": "voltage_below"} | more)

    def check(self, ah, amps=3.25, **more):
        more = {"ended_by": "voltage_below", "capacity_ah": ah} | more
        return self.step("capacity_check", -amps, ah / amps, (12.5, 10.5), **more)

    def sensors(self, values, first=1):
        """Give every sample from number `first` these readings, which are keyed by name and kind."""
        named = [{"run": self.id, "name": name, "kind": kind} for name, kind in values]
        later = tables.samples.update().filter_by(run=self.id).where(tables.samples.c.number >= first)
        with self.engine.begin() as connection:
            connection.execute(tables.sensors.insert(), named)
            connection.execute(later.values(sensors={name: value for (name, _), value in values.items()}))

    def note(self, name, value, unit):
        row = {
            "run": self.id,
            "time": self.epoch + self.elapsed_s,
            "elapsed_s": self.elapsed_s,
            "who": "test",
        }
        with self.engine.begin() as connection:
            connection.execute(
                tables.noted_values.insert(), row | {"name": name, "value": value, "unit": unit}
            )

    def event(self, kind, detail, **data):
        with self.engine.begin() as connection:
            runs.add_event(connection, runs.find_run(connection, str(self.id)), kind, detail, **data)

    def rows(self, table):
        with self.engine.connect() as connection:
            return connection.execute(
                table.select().filter_by(run=self.id).order_by(*table.primary_key)
            ).all()
