"""The alert of a daemon that could not start, or that ended badly. It needs neither rig nor database."""

import logging
import os
import re
import time
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from tempfile import gettempdir

from orchestrator.errors import Failure
from orchestrator.monitoring.alert_targets import Target, send_to_all, title_of
from orchestrator.service.config import Config

log = logging.getLogger(__name__)

REPEAT_S = 6 * 3600.0  # systemd starts a failing daemon again every few seconds


def send_failure_alert(config: Config, station: str, body: str) -> None:
    """The same failure is sent again only after REPEAT_S, whichever process meets it."""
    if not (targets := _usable_targets(config)):
        return
    marker, failure = _marker(config), sha256(re.sub(r"\d+", "", body).encode(errors="replace")).hexdigest()
    with suppress(OSError):
        if marker.read_text() == failure and abs(time.time() - marker.stat().st_mtime) < REPEAT_S:
            return
    if send_to_all(targets, title_of(station, "", "daemon_failed"), body, alarm=True):
        try:
            marker.write_text(failure)
        except OSError as error:
            log.warning("%s: %s, so this alert will be repeated at each start", marker, error.strerror)


def forget_failure(config: Config) -> None:
    """The daemon has started, so the next failure is a new one."""
    with suppress(OSError):
        _marker(config).unlink()


def _usable_targets(config: Config) -> list[Target]:
    """One entry of `alerts` may be the very reason that the daemon cannot start."""
    targets = []
    for index in range(len(config.settings.alerts)):
        with suppress(Failure):
            targets.append(Target(config.alert_url(index), index + 1))
    return targets


def _marker(config: Config) -> Path:
    """systemd's runtime folder is in memory, so it takes the file even when the disk is full."""
    folders = (os.environ.get("RUNTIME_DIRECTORY"), os.environ.get("STATE_DIRECTORY"), config.file.parent)
    folder = next((each for each in folders if each and os.access(each, os.W_OK)), gettempdir())
    name = sha256(os.fsencode(config.file.absolute())).hexdigest()[:12]
    return Path(folder, f".orchestrator-failure-{name}")
