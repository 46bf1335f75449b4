"""The page around a report's sections."""

import time
from base64 import b64encode
from collections.abc import Mapping, Sequence
from hashlib import sha256

from orchestrator.results.report.markup import Content, Html, asset, document, join, moment, tag
from orchestrator.results.report.plot import plotly_js
from orchestrator.store.version import software_version

SIMULATED = "SIMULATED DATA: from a model of a battery, not from measurements"
NO_SCRIPT = "The plots need JavaScript. Open this file in a web browser that allows it."
REPORT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"  # so nothing is fetched


def page(title: str, simulated: bool, opening: Content, sections: Mapping[str, Content]) -> bytes:
    """`sections` is by title, and an empty one is left out. A title's first word is its anchor."""
    bodies = {name: body for name, content in sections.items() if (body := join(content))}
    anchors = {name: name.split()[0].lower().replace("/", "") for name in bodies}
    style = asset("results/report/report.css") + (asset("results/report/simulated.css") if simulated else "")
    has_plots = any("<figure" in body for body in bodies.values())
    scripts = [plotly_js(), asset("results/report/plot.js")] if has_plots else []
    return document(
        f"{title} (simulated)" if simulated else title,
        style,
        tag("p.simulated.banner", SIMULATED) if simulated else None,
        tag(
            "main",
            opening,
            tag("noscript", tag("p.alarm", NO_SCRIPT)) if has_plots else None,
            tag("nav", (tag("a", name, href=f"#{anchor}") for name, anchor in anchors.items())),
            (tag("section", tag("h2", name), body, id=anchors[name]) for name, body in bodies.items()),
            tag("footer.note", f"Written {moment(time.time())} by orchestrator {software_version()}."),
        ),
        (tag("script", Html(each)) for each in scripts),
        head=_policy(scripts),
    )


def _policy(scripts: Sequence[str]) -> Html:
    """The browser runs these scripts and no others."""
    hashes = " ".join(f"'sha256-{b64encode(sha256(each.encode()).digest()).decode()}'" for each in scripts)
    policy = f"{REPORT_POLICY}; script-src {hashes}" if scripts else REPORT_POLICY
    return tag("meta", http_equiv="Content-Security-Policy", content=policy)
