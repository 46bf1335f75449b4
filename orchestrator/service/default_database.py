"""Which database a command or `open_run` means. It imports nothing heavy unless a daemon file is named."""

import os
from pathlib import Path


def resolve_database(given: str | os.PathLike[str] | None) -> str | None:
    """What to pass to `open_database`. A daemon file stands for the database that it names."""
    named = os.fspath(given or os.environ.get("ORCHESTRATOR_CONFIG", ""))
    if named.lower().endswith((".yaml", ".yml")):
        from orchestrator.service.config import load_config

        return load_config(Path(named)).db
    return named or None
