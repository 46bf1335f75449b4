import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of reference files and public measurements, which are not part of this repository."""
    folder = os.environ.get("ORCHESTRATOR_SHARED")
    if not folder or not Path(folder, "data").is_dir():
        pytest.skip("ORCHESTRATOR_SHARED does not name the folder that holds data/ and examples/")
    return Path(folder)
