"""`dashboard`."""

import time
from typing import Annotated

from typer import Option

from orchestrator.cli.options import Db


def dashboard(
    db: Db = None,
    host: Annotated[
        str, Option(metavar="ADDRESS", help="With 0.0.0.0, anyone on the network can read the pages.")
    ] = "127.0.0.1",
    port: Annotated[int, Option(metavar="N", min=0, max=65535, help="With 0, any free port.")] = 8421,
) -> None:
    """Serve read-only web pages of every station, run and battery in a database."""
    from orchestrator.control.stop_signals import stop_on_signals
    from orchestrator.monitoring.dashboard.server import serve_database
    from orchestrator.store.database import open_database

    with stop_on_signals() as stop, serve_database(host, port, open_database(db)) as url:
        print(f"The lab page is at {url} (Ctrl-C stops it).", flush=True)
        while not stop.is_set():
            time.sleep(0.2)
