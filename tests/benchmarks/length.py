"""Whether anything grows with a campaign's length: 80 simulated days beside 800."""

from orchestrator.control.clock import VirtualClock
from orchestrator.control.context import RunContext
from orchestrator.control.loop import ControlLoop
from orchestrator.results.health.step_analysis import analyse_pending
from orchestrator.store import campaigns, runs
from orchestrator.store.database import open_database
from orchestrator.store.writer import Writer
from orchestrator.twin.bench import TwinBench
from tests.benchmarks.measuring import Row, best_of, usage_of
from tests.support import campaign, cli, rows

# Shallow cycles at room temperature, since the aging campaign would wear the twin out long before 800 days.
GROUP = """[{discharge: {current: C/20, for: 3 h}}, {rest: 4 h},
    {prbs: {amplitude: 4 A, clocks: [0.5 Hz, 8 Hz, 125 Hz, 1250 Hz]}},
    {bulk_charge: 3 h}, {float_charge: 86 h}]"""


def resume(db):
    """All that a new process does with the database before its first poll, and its first commit."""
    engine = open_database(db)
    with engine.connect() as connection:
        run = runs.find_run(connection, "last")
        program = campaigns.program_of(connection, run.id)
    bench, writer = TwinBench(program.battery), Writer(engine)
    ControlLoop(
        run, program, RunContext(bench, VirtualClock(bench.advance, 0.0), writer)
    ).commit_policy.commit(False)
    assert writer.close() and analyse_pending(engine, run.id) == 0
    engine.dispose()


def measure(scratch):
    dbs, memory, per_reading = [], [], []
    for groups in (20, 200):
        file, db = scratch / "long.yaml", scratch / f"long-{groups}.db"
        file.write_text(
            campaign(f"repeat: {{times: {groups}, as: group, steps: {GROUP}}}", sample_every="30 s")
        )
        usage = usage_of("rehearse", file, "--db", db)
        dbs.append(db)
        memory.append(usage.peak_mb)
        per_reading.append(
            rows(open_database(db), "SELECT (updated - created) / samples FROM runs")[0][0] * 1e6
        )
    resuming = best_of(15, *(lambda db=db: resume(db) for db in dbs))
    status = best_of(7, *(lambda db=db: cli("status", "--db", db, check=True) for db in dbs))
    for work, (usual, long), form, most in (
        ("memory", memory, "{:.0f} MB", 1.1),
        ("time for each reading", per_reading, "{:.1f} µs", 1.2),
        ("resume", [each * 1e3 for each in resuming], "{:.0f} ms", 1.2),
        ("`status`", [each * 1e3 for each in status], "{:.0f} ms", 1.2),
    ):
        figures = form.format(long), f"the usual one, {form.format(usual)}", f"{long / usual:.2f}×"
        yield Row(f"ten times as long: {work}", *figures, f"at most {most}×", long / usual <= most)
