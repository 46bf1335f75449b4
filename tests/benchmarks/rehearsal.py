"""The whole aging campaign against the twin, with its spectra and fits, beside the released commit."""

import json
import os
import subprocess
from pathlib import Path
from tempfile import mkdtemp

from orchestrator.api import open_run
from tests.benchmarks.measuring import Row, best_of, full_rehearsal
from tests.support import COMMAND, ROOT

ROUNDS = 2


def rehearse(root, *options):
    """With the code and the schedule under `root`. Returns the summary."""
    command = [*COMMAND, "rehearse", "schedules/aging.yaml", "--json", *options]
    env = os.environ | {"PYTHONPATH": str(root)}  # for the process that it starts, too
    done = subprocess.run(command, cwd=root, env=env, capture_output=True, text=True, check=True)
    return json.loads(done.stdout)


def _results(summary):
    return [
        summary["duration_s"],
        *(each["capacity_ah"] for each in summary["groups"] if each["capacity_ah"]),
    ]


def _onset(summary):
    return summary["onset"] and summary["onset"]["counters"]


def measure(scratch):
    # The released commit does the same work with and without --db.
    released_s, quick_s, kept_s = best_of(
        ROUNDS,
        lambda: rehearse(os.environ["ORCHESTRATOR_RELEASED"]),
        lambda: rehearse(ROOT),
        lambda: rehearse(ROOT, "--db", Path(mkdtemp(dir=scratch)) / "aging.db"),
    )
    for work, seconds, target in (("`rehearse`", quick_s, 4), ("`rehearse --db`", kept_s, 1)):
        ratio = released_s / seconds
        yield Row(
            work,
            f"{seconds:.1f} s",
            f"released, {released_s:.1f} s",
            f"{ratio:.2f}×",
            f"{target}×",
            ratio >= target,
        )
    db, usage = full_rehearsal(scratch)
    quick, kept = rehearse(ROOT), open_run("last", db).summary()
    pairs = zip(_results(quick), _results(kept), strict=True)
    error = max(abs(ours / theirs - 1) for ours, theirs in pairs)
    same = error <= 0.005 and (quick["trips"], _onset(quick)) == (kept["trips"], _onset(kept))
    yield Row("duration and capacities of `rehearse`", "", "with --db", f"within {error:.2%}", "0.5 %", same)
    size_mb = sum(file.stat().st_size for file in scratch.glob("aging.db*")) / 1e6
    yield Row("memory of `rehearse --db`", f"{usage.peak_mb:.0f} MB", "", "", "250 MB", usage.peak_mb < 250)
    yield Row("its database", f"{size_mb:.0f} MB", "", "", "250 MB", size_mb < 250)
