"""The whole aging campaign against the twin, with its spectra and fits."""

import json

from tests.benchmarks.measuring import Row, full_rehearsal
from tests.support import cli


def measure(scratch):
    db, usage = full_rehearsal(scratch)
    simulated_s = json.loads(cli("status", "--json", "--db", db).stdout)["runs"][0]["elapsed_s"]
    ratio, size_mb = (
        simulated_s / usage.wall_s,
        sum(f.stat().st_size for f in scratch.glob("aging.db*")) / 1e6,
    )
    days = f"{simulated_s / 86400:.0f} simulated days"
    yield Row("full rehearsal", f"{usage.wall_s:.1f} s", days, f"{ratio:,.0f}×", "200,000×", ratio >= 2e5)
    yield Row("its memory", f"{usage.peak_mb:.0f} MB", "", "", "250 MB", usage.peak_mb < 250)
    yield Row("its database", f"{size_mb:.0f} MB", "", "", "250 MB", size_mb < 250)
