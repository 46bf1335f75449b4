"""`python -m tests.benchmarks [NAME ...]` prints a Markdown table. Give it a quiet machine."""

import os
import sys
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

NAMES = (
    "rehearsal",
    "length",
    "startup",
    "stations",
    "storage",
    "loop",
    "driver",
    "channels",
    "cutoff",
    "fits",
)

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"there is no benchmark {unknown.pop()}; choose from {', '.join(NAMES)}")
print("| work | ours | beside | result | target | |\n|---|---|---|---|---|---|")
with TemporaryDirectory() as scratch:
    for name in sys.argv[1:] or NAMES:
        for row in import_module(f"tests.benchmarks.{name}").measure(Path(scratch)):
            cells = row.work, row.ours, row.beside, row.result, row.target, "met" if row.met else "**missed**"
            print(f"| {' | '.join(cells)} |", flush=True)
