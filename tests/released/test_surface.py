"""What worked with the first release still works.

`surface.json` was recorded from that release, and the YAML files are its own, so none of them is edited.
To record another release, unpack it and give:

    python -m tests.released.test_surface FOLDER > tests/released/NAME.json
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import urlsplit

import pytest
from typer.testing import CliRunner

from orchestrator.cli.app import app
from orchestrator.monitoring.broker import embedded_broker
from orchestrator.rig.file import load_rig
from orchestrator.rig.rig import Rig
from orchestrator.service.config import load_config
from tests.support import ROOT

HERE = Path(__file__).parent


def surface_of(checkout):
    env = {key: value for key, value in os.environ.items() if not key.startswith("ORCHESTRATOR_")}
    with embedded_broker() as url, TemporaryDirectory() as folder:
        command = [sys.executable, HERE / "surface.py", str(urlsplit(url).port)]
        env["PYTHONPATH"] = str(checkout)
        return subprocess.check_output(command, cwd=folder, env=env, text=True)


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_every_released_name_is_still_there_and_columns_keep_their_places():
    released, present = json.loads((HERE / "surface.json").read_text()), json.loads(surface_of(ROOT))
    assert [subject for subject in released if subject not in present] == []
    lost = {subject: set(names) - set(present[subject]) for subject, names in released.items()}
    assert not any(lost.values()), str({subject: names for subject, names in lost.items() if names})
    for subject, names in released.items():
        if subject.startswith("columns"):
            assert present[subject][: len(names)] == names, subject


@pytest.mark.parametrize("path", sorted(HERE.glob("schedules/*.yaml")), ids=lambda path: path.stem)
def test_a_released_schedule_passes_check(path):
    assert CliRunner().invoke(app, ["check", str(path)], catch_exceptions=False).exit_code == 0


@pytest.mark.parametrize("path", sorted(HERE.glob("rigs/*.yaml")), ids=lambda path: path.stem)
def test_a_released_rig_loads(path):
    assert Rig(load_rig(path)).backstops("a")


def test_the_released_daemon_file_loads():
    assert load_config(HERE / "daemon.yaml").settings.backup.keep == 14


if __name__ == "__main__":
    print(surface_of(Path(sys.argv[1]).resolve()), end="")
