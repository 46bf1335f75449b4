"""What tests of several packages share."""

import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from sqlalchemy import text

from orchestrator.campaign.load import compile_source, load
from orchestrator.model.program import CampaignSource
from orchestrator.service.foreground import Job
from orchestrator.store.database import open_database
from orchestrator.twin.faults import parse_fault

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "orchestrator"]

HEAD = """\
name: {name}
battery:
  name: test battery
  chemistry: lead-acid
  capacity: 65 Ah
  end_of_discharge: 10.5 V
  bulk: {{current: 30 A, voltage: 14.4 V}}
  float: {{current: 5 A, voltage: 13.65 V}}
  compensation: {{slope: -18 mV/degC, reference: 20 degC}}
limits:
  undervoltage: {undervoltage}
  overvoltage: 15.6 V
  charge_current: 36 A
  discharge_current: 80 A
  battery_temperature: 70 degC
  chamber_temperature: 70 degC
  runaway_margin: 6 K
sample_every: {sample_every}
steps:
"""


def campaign(*steps, name="test", sample_every="10 s", undervoltage="[{below: 9.35 V}]"):
    """The text of a campaign for a 12 V 65 Ah battery. Each step is one line of YAML."""
    head = HEAD.format(name=name, sample_every=sample_every, undervoltage=undervoltage)
    return head + "".join(f"  - {step}\n" for step in steps)


def compiled(source, parameters=None):
    """From a path, or from text."""
    if isinstance(source, Path):
        return load(source, parameters or {})
    return compile_source(CampaignSource("test.yaml", source, parameters or {}))


def rehearsed(source, db, faults=(), parameters=None):
    engine = open_database(db, create=True)
    Job(compiled(source, parameters), engine, faults=[parse_fault(each) for each in faults]).as_rehearsal()
    return engine


def rows(engine, query, **values):
    with engine.connect() as connection:
        return connection.execute(text(query), values).all()


def cli(*arguments, **options):
    """The real command, in a process of its own."""
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, **options)


@contextmanager
def started(*arguments, **options):
    """The real command in the background. It is killed at the end, if it still runs."""
    with subprocess.Popen([*COMMAND, *map(str, arguments)], text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def eventually(condition, timeout_s=60):
    """Wait for something that another process does and cannot signal. Returns the condition's value."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return value
