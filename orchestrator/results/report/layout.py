"""The page around a report's sections."""

import time
from collections.abc import Mapping

from orchestrator.results.report.markup import Content, Html, asset, document, join, moment, tag
from orchestrator.store.version import software_version

SIMULATED = "SIMULATED DATA: from a model of a battery, not from measurements"
OFFLINE = Html(
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; style-src 'unsafe-inline'; img-src data:\">"
)


def page(title: str, simulated: bool, opening: Content, sections: Mapping[str, Content]) -> bytes:
    """`sections` is by title, and an empty one is left out. A title's first word is its anchor."""
    bodies = {name: body for name, content in sections.items() if (body := join(content))}
    anchors = {name: name.split()[0].lower().replace("/", "") for name in bodies}
    style = asset("results/report/report.css") + (asset("results/report/simulated.css") if simulated else "")
    return document(
        f"{title} (simulated)" if simulated else title,
        style,
        tag("p.simulated.banner", SIMULATED) if simulated else None,
        tag(
            "main",
            opening,
            tag("nav", (tag("a", name, href=f"#{anchor}") for name, anchor in anchors.items())),
            (tag("section", tag("h2", name), body, id=anchors[name]) for name, body in bodies.items()),
            tag("footer.note", f"Written {moment(time.time())} by orchestrator {software_version()}."),
        ),
        head=OFFLINE,
    )
