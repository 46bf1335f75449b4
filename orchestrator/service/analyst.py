"""Analyses a run's captures while it goes on. The caller must analyse any that are left at the end."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from importlib import import_module

from sqlalchemy import Engine, select

from orchestrator.control.periodic import every
from orchestrator.results.health.step_analysis import analyse_pending
from orchestrator.store.database import environment_for, open_database
from orchestrator.store.tables import captures

WORTH_A_PROCESS_S = 1.0  # a shorter run is over before the process has imported its libraries


def in_a_thread(engine: Engine, run: int) -> AbstractContextManager[None]:
    return every(1.0, "analysis", lambda: analyse_pending(engine, run))


@contextmanager
def in_a_process(engine: Engine, run: int, fitting: bool) -> Iterator[None]:
    """For a rehearsal. Its loop never sleeps, so a thread would compete with it for the interpreter."""
    processes: list[subprocess.Popen[bytes]] = []

    def start_once_needed() -> None:
        if processes:
            return
        with engine.connect() as connection:
            if connection.scalar(select(captures.c.id).filter_by(run=run).limit(1)) is None:
                return
        command = [sys.executable, "-P", "-m", __name__, str(run), "fits" if fitting else "spectra"]
        env = environment_for(engine.url)
        processes.append(subprocess.Popen(command, env=env, stdin=subprocess.PIPE, start_new_session=True))

    try:
        with every(WORTH_A_PROCESS_S, "analysis", start_once_needed):
            yield
        if processes:  # it catches up during this slow import, which the caller's summary needs anyway
            import_module("scipy.optimize")
    finally:
        for process in processes:
            process.kill()  # each step is stored whole or not at all
            process.communicate()


if __name__ == "__main__":
    database, run_id, fits = open_database(), int(sys.argv[1]), sys.argv[2] == "fits"
    # Each round of fits ends by reading the whole run for the onset of failure, so those rounds are fewer.
    with every(3.0 if fits else 0.1, "analysis", lambda: analyse_pending(database, run_id, fits)):
        sys.stdin.read()  # returns when the parent process ends, even if it is killed
