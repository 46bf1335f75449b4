"""Readings through the loop, interlocks, twin and SQLite, beside bluesky counting a simulated detector."""

from bluesky import RunEngine
from bluesky.plans import count
from ophyd.sim import det

from tests.benchmarks.measuring import Row, best_of
from tests.support import campaign, rehearsed, rows

COUNTS = 1500
CYCLES = (
    "repeat: {times: 10, steps: [{discharge: C/20}, {bulk_charge: 3 h}, {float_charge: 12 h}, {rest: 4 h}]}"
)


def measure(scratch):
    engine, stored = RunEngine({}), []

    def ours():
        db = rehearsed(campaign(CYCLES), scratch / f"loop-{len(stored)}.db")
        stored.append(rows(db, "SELECT count(*) FROM samples")[0][0])  # the few polls not stored go uncounted

    ours_s, theirs_s = best_of(3, ours, lambda: engine(count([det], num=COUNTS)))
    rate, peer = min(stored) / ours_s, COUNTS / theirs_s
    figures = f"{rate:,.0f}/s", f"bluesky, {peer:,.0f}/s", f"{rate / peer:.0f}×"
    yield Row("readings through the loop", *figures, "75×", rate / peer >= 75)
