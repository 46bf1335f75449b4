"""How long the quick commands take to answer."""

import subprocess
import sys

from tests.benchmarks.measuring import Row, best_of, full_rehearsal
from tests.support import cli


def measure(scratch):
    db, _ = full_rehearsal(scratch)
    baseline, status, helping = best_of(
        15,
        lambda: subprocess.run([sys.executable, "-c", "import sqlalchemy"], check=True),
        lambda: cli("status", "--db", db, check=True),
        lambda: cli("--help", check=True),
    )
    beside = f"importing SQLAlchemy, {baseline * 1e3:.0f} ms"
    for work, seconds, most in (("`status`", status, 2), ("`--help`", helping, 1)):
        ratio = seconds / baseline
        yield Row(work, f"{seconds * 1e3:.0f} ms", beside, f"{ratio:.2f}×", f"at most {most}×", ratio <= most)
