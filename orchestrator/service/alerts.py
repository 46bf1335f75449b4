"""Tells people, through apprise, when a run needs them."""

import logging
import time
from collections.abc import Callable, Collection, Iterable, Sequence

from sqlalchemy import Engine

from orchestrator.errors import BadInput, Failure
from orchestrator.service.view import View
from orchestrator.store.outbox import Outbox

ALARMS = ("trip", "still_live", "low_disk", "backup_failed")
NEWS = ("finished", "operator", "onset", "digest")
OLDEST_S = 7 * 86400  # so that turning alerts on does not replay a year
RETRY_S = 30.0


class Alerts:
    """Events come from the database, so none is lost. Stalls do not, as the database may be their cause."""

    def __init__(
        self, urls: Sequence[str], station: str, views: Callable[[], Iterable[View]], engine: Engine
    ) -> None:
        try:
            import apprise
        except ImportError:
            raise Failure("alerts need apprise: install this package with its [alerts] extra") from None
        logging.getLogger("apprise").disabled = True  # its messages quote the URLs, which hold secrets
        logging.getLogger("urllib3").setLevel(logging.CRITICAL)
        self._targets = apprise.Apprise()
        for number, url in enumerate(urls, 1):
            if not self._targets.add(url):
                raise BadInput(f"entry {number} of `alerts` does not hold a URL that apprise understands")
        self._station, self._views = station, views
        self._outbox = Outbox(engine, station, "alerted")
        self._told: set[tuple[str, str]] = set()
        self._retry_at = 0.0

    def send_due(self, database_failure: str, stalled: Collection[str]) -> None:
        """Raises a Failure while no target can be reached."""
        if time.monotonic() < self._retry_at:
            raise Failure("no alert could be delivered")
        troubles = self._troubles(database_failure, stalled)
        self._told &= troubles.keys()
        for (channel, kind), detail in troubles.items():
            if (channel, kind) not in self._told:
                self._send(channel, kind, detail, alarm=True)
                self._told.add((channel, kind))
        for event in self._outbox.pending():
            if event.kind in ALARMS + NEWS and event.time > time.time() - OLDEST_S:
                run = (
                    f"Run {event.run} ({event.name}{', simulated' if event.simulated else ''}): "
                    if event.run
                    else ""
                )
                self._send(event.channel, event.kind, run + event.detail, event.kind in ALARMS)
            self._outbox.sent(event.id)
        self._outbox.save()

    def _troubles(self, database_failure: str, stalled: Collection[str]) -> dict[tuple[str, str], str]:
        troubles = {}
        if database_failure:
            troubles["", "stall"] = f"The database takes no writes, so runs will pause: {database_failure}"
        for view in self._views():
            if view["channel"] in stalled:
                troubles[view["channel"], "stall"] = (
                    "The channel has stopped polling, so its interlocks are not watched."
                )
            elif database_failure and view["state"] == "tripped":
                troubles[view["channel"], "trip"] = f"{view['cause']}: {view['detail']} {view['still_live']}"
            elif view["state"] == "idle" and view["detail"]:
                troubles[view["channel"], "stall"] = view["detail"]
        return troubles

    def _send(self, channel: str, kind: str, detail: str, alarm: bool) -> None:
        title = f"{'/'.join(filter(None, [self._station, channel]))}: {kind.replace('_', ' ')}"
        options = {
            "title": title,
            "body": detail,
            "notify_type": "failure" if alarm else "info",
            "body_format": "text",
        }
        # One target that works is enough; trying again for another's sake would flood it.
        if not any([target.notify(**options) for target in self._targets]):  # noqa: C419
            self._retry_at = time.monotonic() + RETRY_S
            raise Failure("no alert could be delivered")
