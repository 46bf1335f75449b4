"""`export` of the aging campaign's samples, beside an earlier release.

    python -m tests.benchmarks.export RELEASE [DB]

RELEASE is a folder with that release's source. DB is its rehearsal of `schedules/aging.yaml`, which is made
if it is not given. Under `python -m tests.benchmarks`, ORCHESTRATOR_RELEASED names the folder.
"""

import filecmp
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.benchmarks.measuring import Row
from tests.support import COMMAND, ROOT

ROUNDS = 2
TARGET = 5
# A process that is forked from a small one, so that the peak of memory is the command's own.
METER = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)"""


def usage(source, *arguments):
    """Seconds by the clock, seconds of CPU and peak MB, of the command as it is in this folder."""
    command = [sys.executable, "-c", METER, *COMMAND, *map(str, arguments)]
    start = time.perf_counter()
    said = subprocess.check_output(command, cwd=source, env=os.environ | {"PYTHONPATH": str(source)})
    return time.perf_counter() - start, *map(float, said.split())


def same_values(ours, theirs):
    if ours.suffix == ".csv":
        return filecmp.cmp(ours, theirs, shallow=False)
    import pyarrow.parquet as pq

    return pq.read_table(ours).equals(pq.read_table(theirs))


def measure(scratch, released=None, db=None):
    if not (released := released or os.environ.get("ORCHESTRATOR_RELEASED")):
        return
    released, old_db, new_db = Path(released).resolve(), scratch / "released.db", scratch / "upgraded.db"
    if db:
        shutil.copy(db, old_db)
    else:
        usage(released, "rehearse", "schedules/aging.yaml", "--db", old_db)
    shutil.copy(old_db, new_db)
    usage(ROOT, "export", "last", "capacity", "--db", new_db)  # upgrades the copy
    for form in ("csv", "parquet"):
        ours, theirs = scratch / f"ours.{form}", scratch / f"theirs.{form}"
        rounds = [
            (
                usage(ROOT, "export", "last", "samples", "-o", ours, "--db", new_db),
                usage(released, "export", "last", "samples", "-o", theirs, "--db", old_db),
            )
            for _ in range(ROUNDS)
        ]
        assert same_values(ours, theirs), f"the {form} files differ"
        new, old = (min(each) for each in zip(*rounds, strict=True))
        written = ("{:.1f} s ({:.1f} s of CPU), {:.0f} MB".format(*each) for each in (new, old))
        result = f"{old[0] / new[0]:.1f}× faster ({old[1] / new[1]:.1f}× by CPU)"
        yield Row(f"`export` as {form}", *written, result, f"{TARGET}×", old[0] / new[0] >= TARGET)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    with TemporaryDirectory() as folder:
        for row in measure(Path(folder), *sys.argv[1:]):
            print(f"{row.work}: {row.ours}; released: {row.beside}; {row.result}", flush=True)
