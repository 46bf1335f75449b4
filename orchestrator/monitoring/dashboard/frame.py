"""What all the served pages share: the menu, the scripts, and a few pieces."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from urllib.parse import urlencode

from orchestrator.results.report.markup import Content, Html, asset, document, join, tag

LAB_MENU = {"Stations": "stations", "Queue": "queue", "Runs": "runs", "Batteries": "batteries"}


@dataclass(frozen=True)
class Page:
    title: str
    content: Content
    refreshes: bool = False  # live.js fetches it again, and replaces each `data-part` that has changed
    has_plots: bool = False


def framed(page: Page, in_daemon: bool) -> bytes:
    """Every link is relative, so that a proxy can serve the pages under any path."""
    menu = ({"Live": "."} if in_daemon else {}) | LAB_MENU
    scripts = ["live.js"] * page.refreshes + [_plotly_address(), "plot.js", "samples.js"] * page.has_plots
    server = "The daemon" if in_daemon else "The server or its database"
    reload = tag("noscript", Html('<meta http-equiv="refresh" content="5">'))
    return document(
        page.title,
        asset("monitoring/dashboard/dashboard.css"),
        tag("p.alarm", id="silence", role="alert", hidden="", data_server=server),
        tag("nav", (tag("a", name, href=address) for name, address in menu.items())),
        tag("main", tag("h1", page.title), page.content),
        (tag("script", src=each, defer="") for each in scripts),
        head=reload if page.refreshes else None,
    )


@cache
def _plotly_address() -> str:
    """Browsers keep this large file, so its address changes with its version."""
    return f"plotly.js?version={version('plotly')}"


def link(text: str, page: str, /, **query: object) -> Html:
    return tag("a", text, href=f"{page}?{urlencode(query, errors='replace')}")


def run_link(run: int, name: str) -> Html:
    return link(f"{run}, {name}", "run", id=run)


def battery_link(battery: str | None) -> Content:
    return battery and link(battery, "runs", battery=battery)


def pills(state: str, simulated: bool = False, held: bool = False, stale: bool = False) -> Html:
    return join(
        tag("span.pill.stale", f"was {state}") if stale else tag(f"span.pill.{state}", state),
        tag("span.pill.held", "held") if held else None,
        tag("span.pill.simulated", "simulated") if simulated else None,
    )


def listing(header: Sequence[str], rows: Iterable[Sequence[Content]]) -> Html:
    """A table whose cells may hold markup. On a phone, each cell gets a line of its own."""
    body = (
        tag("tr", (tag("td", cell, data_name=name) for name, cell in zip(header, row, strict=True)))
        for row in rows
    )
    head = tag("thead", tag("tr", (tag("th", name) for name in header)))
    return tag("table.stacks.listing", head, tag("tbody", body))
