import gc
import os
from pathlib import Path

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy loads; its threads fight the test workers

from tests.support import ROOT, rehearsed


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks all the tests and all that they import


@pytest.fixture(scope="session")
def shared():
    """The folder of reference files and public measurements, which are not part of this repository."""
    folder = os.environ.get("ORCHESTRATOR_SHARED")
    if not folder or not Path(folder, "data").is_dir():
        pytest.skip("ORCHESTRATOR_SHARED does not name the folder that holds data/ and examples/")
    return Path(folder)


@pytest.fixture(scope="session")
def quickstart_db(tmp_path_factory):
    """A rehearsal of the demo's campaign. Copy it before changing it."""
    path = tmp_path_factory.mktemp("quickstart") / "quickstart.db"
    rehearsed(ROOT / "schedules" / "quickstart.yaml", path).dispose()
    return path
