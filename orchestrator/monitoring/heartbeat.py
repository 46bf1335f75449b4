"""Requests a URL while the daemon is healthy. A service elsewhere raises the alarm when the requests stop."""

from http.client import HTTPException
from urllib.error import HTTPError
from urllib.request import urlopen

from orchestrator.errors import Failure

TIMEOUT_S = 10.0


def send_heartbeat(url: str) -> None:
    """Raises Failure. The message never quotes the URL, which is a secret."""
    try:
        urlopen(url, timeout=TIMEOUT_S).close()
    except HTTPError as error:
        raise Failure(f"the heartbeat URL answered with status {error.code}") from None
    except (OSError, HTTPException, ValueError) as error:
        cause = getattr(error, "reason", error)
        why = getattr(cause, "strerror", None) or type(cause).__name__
        raise Failure(f"the heartbeat URL could not be reached: {why}") from None
