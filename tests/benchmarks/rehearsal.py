"""The whole aging campaign against the twin, with its spectra and fits, beside the released commit."""

import json
import os
import subprocess
import time

from tests.benchmarks.measuring import Row, full_rehearsal
from tests.support import COMMAND, ROOT, cli


def rehearse(root):
    """With no database, and the code and the schedule under `root`. Returns the seconds and the summary."""
    start, command = time.perf_counter(), [*COMMAND, "rehearse", "schedules/aging.yaml", "--json"]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, check=True)
    return time.perf_counter() - start, json.loads(done.stdout)


def measure(scratch):
    # The released commit does the same work with and without --db.
    released_s, _ = rehearse(os.environ["ORCHESTRATOR_RELEASED"])
    quick_s, quick = rehearse(ROOT)
    db, usage = full_rehearsal(scratch)
    for work, seconds, target in (("`rehearse`", quick_s, 4), ("`rehearse --db`", usage.wall_s, 1)):
        ratio = released_s / seconds
        yield Row(
            work,
            f"{seconds:.1f} s",
            f"released, {released_s:.1f} s",
            f"{ratio:.2f}×",
            f"{target}×",
            ratio >= target,
        )
    kept = json.loads(cli("status", "--json", "--db", db).stdout)["runs"][0]
    for name in ("elapsed_s", "capacity_ah"):
        error = quick[name] / kept[name] - 1
        figures = f"{quick[name]:.6g}", f"with --db, {kept[name]:.6g}", f"{error:+.2%}"
        yield Row(f"last `{name}` of `rehearse`", *figures, "0.5 %", abs(error) <= 0.005)
    size_mb = sum(file.stat().st_size for file in scratch.glob("aging.db*")) / 1e6
    yield Row("memory of `rehearse --db`", f"{usage.peak_mb:.0f} MB", "", "", "250 MB", usage.peak_mb < 250)
    yield Row("its database", f"{size_mb:.0f} MB", "", "", "250 MB", size_mb < 250)
