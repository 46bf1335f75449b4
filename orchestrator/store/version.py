"""The version of this software, as `--version` prints it and as each run stores it."""

import subprocess
from functools import cache
from importlib.metadata import version
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]


@cache
def software_version() -> str:
    """A wheel keeps the version that git gave it when it was built. A checkout moves on, so git is asked."""
    installed = version("orchestrator")
    if not (CHECKOUT / ".git").exists():
        return installed
    command = ["git", "-C", str(CHECKOUT), "describe", "--always", "--dirty=.modified", "--exclude=*"]
    try:
        commit = subprocess.run(command, capture_output=True, text=True, check=True, timeout=10).stdout
    except (OSError, subprocess.SubprocessError):
        return installed
    return f"{installed.partition('+')[0]}+g{commit.strip()}"
