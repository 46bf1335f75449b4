"""What systemd and its journal expect of a service."""

import contextlib
import logging
import os
import socket
import subprocess
import time

PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3, logging.CRITICAL: 2}
JUST_BOOTED_S = 600.0


def notify(message: str) -> None:
    """sd_notify(3). Does nothing outside systemd."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link, contextlib.suppress(OSError):
            link.settimeout(1.0)
            link.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)


def missing_after_boot() -> str:
    """What a PC that has just booted is still waiting for. It is "" later on, and without systemd."""
    if not os.environ.get("NOTIFY_SOCKET") or time.monotonic() > JUST_BOOTED_S:
        return ""
    if {"NTP=yes", "NTPSynchronized=no"} <= set(_ask("timedatectl", "show")):
        return "the clock has not been set from the network"
    if _ask("systemctl", "list-jobs", "--no-legend", "network-online.target"):
        return "the network is not up"
    return ""


def _ask(*command: str) -> list[str]:
    # systemd's own programs report their errors on the notify socket, if they inherit it.
    env = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
    try:
        done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=10, check=True)
    except (OSError, subprocess.SubprocessError):
        return []
    return done.stdout.split()


class JournalFormatter(logging.Formatter):
    """No time stamp, and the priority before each line."""

    def format(self, record: logging.LogRecord) -> str:
        priority = PRIORITIES.get(record.levelno, 6)
        return "\n".join(f"<{priority}>{line}" for line in super().format(record).splitlines())
