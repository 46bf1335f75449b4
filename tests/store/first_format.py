"""How first_format.sqlite was made: a simulation, stopped in its second discharge.

Every later release must open that file and resume it, so it is never made again. For a new format, make
another beside it:

    python -m tests.store.first_format tests/store/NAME.sqlite
"""

import sqlite3
import sys
import threading
from contextlib import closing, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from orchestrator.service.foreground import Job
from orchestrator.store.database import open_database
from orchestrator.twin.emulators.lab import Lab
from tests.support import campaign, compiled

STEPS = [
    "prbs: {mode: discharge, amplitude: 4 A, bits: 4, clocks: [8 Hz]}",
    "discharge: {current: 65 A, for: 10 min}",
    "bulk_charge: 20 min",
]
CAMPAIGN = campaign(
    "chamber: 30 degC",
    f"repeat: {{as: cycle, times: 2, steps: [{', '.join(f'{{{step}}}' for step in STEPS)}]}}",
    name="first-format",
    sample_every="1 min",
)
STOP_AT_S = 2100


def make(target):
    stop, advance = threading.Event(), Lab.advance

    def advance_until_the_stop(lab, seconds):
        advance(lab, seconds)
        if lab.world.now_s >= STOP_AT_S:
            stop.set()

    with (
        TemporaryDirectory() as scratch,
        patch("orchestrator.store.runs.operator", lambda: "tester@lab"),
        patch("orchestrator.service.foreground.stop_on_signals", lambda: nullcontext(stop)),
        patch.object(Lab, "advance", advance_until_the_stop),
    ):
        engine = open_database(made := Path(scratch, "made.db"), create=True)
        Job(compiled(CAMPAIGN), engine).on_emulators()
        engine.dispose()
        with closing(sqlite3.connect(made)) as connection:
            connection.execute("VACUUM INTO ?", [target])
    with closing(sqlite3.connect(target)) as connection:
        connection.execute("PRAGMA journal_mode = WAL")


if __name__ == "__main__":
    make(sys.argv[1])
