"""The alert of a daemon that could not start, or that ended badly. It needs neither rig nor database."""

import logging
import re
import time
from contextlib import suppress
from hashlib import sha256

from orchestrator.errors import Failure
from orchestrator.monitoring.alert_targets import Target, send_to_all, title_of
from orchestrator.service.config import Config

log = logging.getLogger(__name__)

REPEAT_S = 6 * 3600.0  # systemd starts a failing daemon again every few seconds


def send_failure_alert(config: Config, station: str, started: bool, why: str) -> None:
    """The same failure is sent again only after REPEAT_S, whichever process meets it."""
    marker, sent = config.state_file("failed-end" if started else "failed-start", in_memory=True), ""
    with suppress(OSError):
        if abs(time.time() - marker.stat().st_mtime) < REPEAT_S:
            sent = marker.read_text(errors="replace")
    failure = sha256(re.sub(r"\d+", "", why).encode(errors="replace")).hexdigest()
    if failure in sent:
        return
    what = "has ended with an error" if started else "could not start, so no battery is watched"
    title = title_of(station, "", "daemon_failed")
    if send_to_all(_usable_targets(config), title, f"The daemon {what}. {why}", alarm=True):
        try:
            marker.write_text(f"{sent}{failure}\n")
        except OSError as error:
            log.warning("%s: %s, so this alert will be repeated at each start", marker, error.strerror)


def forget_failed_starts(config: Config) -> None:
    """The daemon has started, so the next failure to start is a new one."""
    with suppress(OSError):
        config.state_file("failed-start", in_memory=True).unlink()


def _usable_targets(config: Config) -> list[Target]:
    """One entry of `alerts` may be the very reason that the daemon cannot start."""
    targets = []
    for index in range(len(config.settings.alerts)):
        with suppress(Failure):
            targets.append(Target(config.alert_url(index), index + 1))
    return targets
