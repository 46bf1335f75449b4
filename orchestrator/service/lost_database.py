"""A daemon must not quietly begin on an empty database when it had a full one."""

from contextlib import suppress
from pathlib import Path

from orchestrator.errors import Failure
from orchestrator.service.backups import BackupFolder
from orchestrator.service.config import Config
from orchestrator.store.database import describe, is_blank, locate


def remember_unfinished_runs(config: Config, there_are_some: bool) -> None:
    """In a file outside the database, which is there only while runs are under way."""
    marker = config.state_file("unfinished-runs")
    with suppress(OSError):  # the backups remain as a sign
        if not there_are_some:
            marker.unlink()
        elif not _had_unfinished_runs(config):
            marker.write_text(_place(config), errors="replace")


def refuse_a_lost_database(config: Config, backups: BackupFolder | None) -> None:
    """Raises Failure if the database is missing or empty, and there is a sign that there once was one."""
    url, files = locate(config.db), backups.files() if backups else []
    if not (files or _had_unfinished_runs(config)) or not is_blank(url):
        return
    sign = "this station has backups" if files else "it held unfinished runs when the daemon last ran"
    raise Failure(
        f"{describe(url)}: the database is missing or empty, but {sign}. Nothing was switched on. "
        f"Put the database back, or give `orchestrator db restore {files[-1] if files else 'BACKUP'}`. "
        "To begin with an empty one, give `orchestrator db upgrade`"
    )


def _had_unfinished_runs(config: Config) -> bool:
    try:
        return config.state_file("unfinished-runs").read_text(errors="replace") == _place(config)
    except OSError:
        return False


def _place(config: Config) -> str:
    url = locate(config.db)
    return str(Path(describe(url)).absolute()) if url.get_backend_name() == "sqlite" else describe(url)
