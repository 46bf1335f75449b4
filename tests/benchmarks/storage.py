"""What a sample takes on disk, and how `runs` answers as the stored runs grow tenfold."""

import io
from contextlib import closing, redirect_stdout
from functools import partial

import numpy as np

from orchestrator.cli import listing
from orchestrator.engine.accounting import step_row
from orchestrator.engine.state import Progress
from orchestrator.model.records import Records
from orchestrator.store import campaigns
from orchestrator.store.database import open_database
from orchestrator.store.writer import Batch, Writer, write_steps
from tests.benchmarks.measuring import Row, best_of
from tests.store.postgres import Postgres
from tests.support import campaign, compiled, rows

SAMPLES, STEPS = 50_000, 50
PROGRAM = compiled(campaign("rest: 1 h"))
SIZE = {
    "sqlite": "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size",
    "postgresql": "SELECT pg_total_relation_size('samples')",
}


def measure(scratch):
    with Postgres() as server:
        for kind in ("SQLite", "PostgreSQL"):
            few, many = (
                str(scratch / f"{count}-runs.db") if kind == "SQLite" else server.new_database()
                for count in (100, 1000)
            )
            fill(few, 100)
            fill(many, 1000)
            few_s, many_s = best_of(7, partial(list_runs, few), partial(list_runs, many))
            figures = f"{many_s * 1e3:.0f} ms", f"of 100, {few_s * 1e3:.0f} ms", f"{many_s / few_s:.2f}×"
            yield Row(f"`runs` of 1,000 on {kind}", *figures, "2×", many_s < 2 * few_s)
            plain, tapped = (bytes_a_sample(few, sensors) for sensors in (0, 6))
            yield Row(
                f"a sample on {kind}", f"{plain:.0f} B", f"with six cell taps, {tapped:.0f} B", "", "", True
            )


def fill(where, count):
    steps = [step_row(Progress(n, "capacity_check", "", {}, 0.0), "time", 60.0) for n in range(STEPS)]
    with (engine := open_database(where, create=True)).begin() as connection:
        for number in range(count):
            run = campaigns.create_run(
                connection, PROGRAM, "lab", "a", "me", "finished", battery=f"B{number}"
            )
            write_steps(connection, run.id, steps)
    engine.dispose()


def list_runs(where):
    """Without the start of Python, which would hide any difference."""
    with redirect_stdout(io.StringIO()):
        listing.runs(db=where)


def bytes_a_sample(where, sensors):
    engine, noise = open_database(where), np.random.default_rng(0).normal
    with engine.begin() as connection:
        run = campaigns.create_run(connection, PROGRAM, "lab", "a", "me", "running")
    [(before,)] = rows(engine, SIZE[engine.name])
    samples = [
        (1, 1.8e9 + second, second, *noise([12, -5, 20, 20]).tolist(), taps(noise, sensors))
        for second in (np.arange(SAMPLES) * 10.001).tolist()
    ]
    with closing(Writer(engine)) as writer:
        writer.submit(Batch(run, Records(samples), {}))
        assert writer.flush(run.id, 600)
    [(after,)] = rows(engine, SIZE[engine.name])
    engine.dispose()
    return (after - before) / SAMPLES


def taps(noise, count):
    """With every digit of a float, which is the worst case."""
    return {f"cell{n}_v": float(noise(2)) for n in range(count)} or None
