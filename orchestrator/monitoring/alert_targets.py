"""Delivers one alert to the apprise URLs of the daemon file."""

import logging
from collections.abc import Sequence
from typing import Any

from orchestrator.control.periodic import ThrottledLog
from orchestrator.errors import BadInput, Failure

SHORT = 160  # characters, which even a text message takes


class Target:
    """Messages name it by its place in the list, because its URL is a secret."""

    def __init__(self, url: str, number: int) -> None:
        self.name = f"entry {number} of `alerts`"
        self._apprise = _apprise()
        self._log = ThrottledLog(self.name)
        if not self._apprise.add(url):
            raise BadInput(f"{self.name} does not hold a URL that apprise understands")

    def send(self, title: str, body: str, alarm: bool) -> bool:
        """Whether it took the alert. A long one that it refuses is offered again, shortened."""
        bodies = [body] if len(body) <= SHORT else [body, body[: SHORT - 3] + "..."]
        level = "failure" if alarm else "info"
        if any(self._apprise.notify(each, title, level, body_format="text") for each in bodies):
            self._log.worked()
            return True
        self._log.failed("it did not take an alert; check its URL and the network")
        return False


def send_to_all(targets: Sequence[Target], title: str, body: str, alarm: bool) -> bool:
    """One target that takes it is enough. Trying again for another's sake would flood that one."""
    taken = [each.send(title, body, alarm) for each in targets]
    return any(taken)


def title_of(station: str, channel: str, kind: str) -> str:
    return f"{'/'.join(filter(None, [station, channel]))}: {kind.replace('_', ' ')}"


def _apprise() -> Any:
    try:
        import apprise
    except ImportError:
        raise Failure("alerts need apprise: install this package with its [alerts] extra") from None
    # Their messages quote the URLs, which hold secrets.
    logging.getLogger("apprise").setLevel(logging.CRITICAL + 1)
    logging.getLogger("urllib3").setLevel(logging.CRITICAL + 1)
    return apprise.Apprise()
