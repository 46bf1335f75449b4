"""`python -m tests.benchmarks [NAME ...]` prints a Markdown table. Give it a quiet machine."""

import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support import ROOT

NAMES = (
    *("rehearsal", "export", "length", "startup", "loop", "driver"),
    *("channels", "stations", "storage", "pages", "cutoff", "fits"),
)
RELEASED = "6b3b04b"

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"there is no benchmark {unknown.pop()}; choose from {', '.join(NAMES)}")
print("| work | ours | beside | result | target | |\n|---|---|---|---|---|---|")
with TemporaryDirectory() as scratch, TemporaryDirectory() as released:
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASED], capture_output=True, check=True).stdout
    subprocess.run(["tar", "-x", "-C", released], input=archive, check=True)
    os.environ.setdefault("ORCHESTRATOR_RELEASED", released)
    for name in sys.argv[1:] or NAMES:
        for row in import_module(f"tests.benchmarks.{name}").measure(Path(scratch)):
            cells = row.work, row.ours, row.beside, row.result, row.target, "met" if row.met else "**missed**"
            print(f"| {' | '.join(cells)} |", flush=True)
