"""Readings through the loop, interlocks, twin and SQLite, beside the released commit and bluesky."""

import os
import subprocess
from pathlib import Path
from tempfile import mkdtemp

from bluesky import RunEngine
from bluesky.plans import count
from ophyd.sim import det

from tests.benchmarks.measuring import Row, best_of
from tests.support import COMMAND, ROOT, campaign, rehearsed, rows

COUNTS = 1500
CYCLES = (
    "repeat: {times: 10, steps: [{discharge: C/20}, {bulk_charge: 3 h}, {float_charge: 12 h}, {rest: 4 h}]}"
)


def rehearse(root, file):
    """With the code under `root`."""
    command = [*COMMAND, "rehearse", file, "--db", Path(mkdtemp(dir=file.parent)) / "loop.db"]
    env = os.environ | {"PYTHONPATH": str(root)}
    subprocess.run(command, cwd=root, env=env, capture_output=True, check=True)


def measure(scratch):
    (file := scratch / "cycles.yaml").write_text(campaign(CYCLES))
    released = os.environ["ORCHESTRATOR_RELEASED"]
    ours_s, released_s = best_of(2, lambda: rehearse(ROOT, file), lambda: rehearse(released, file))
    figures = f"{ours_s:.1f} s", f"released, {released_s:.1f} s", f"{released_s / ours_s:.2f}×"
    yield Row("cycles with no impedance test, with `--db`", *figures, "1×", ours_s <= released_s)

    engine, stored = RunEngine({}), []

    def ours():
        db = rehearsed(campaign(CYCLES), scratch / f"loop-{len(stored)}.db")
        stored.append(rows(db, "SELECT count(*) FROM samples")[0][0])  # the few polls not stored go uncounted

    ours_s, theirs_s = best_of(3, ours, lambda: engine(count([det], num=COUNTS)))
    rate, peer = min(stored) / ours_s, COUNTS / theirs_s
    figures = f"{rate:,.0f}/s", f"bluesky, {peer:,.0f}/s", f"{rate / peer:.0f}×"
    yield Row("readings through the loop", *figures, "75×", rate / peer >= 75)
