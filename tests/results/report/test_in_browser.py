import json

import pytest

from orchestrator.results.report.page import report
from orchestrator.store.database import open_database
from tests.results.made_up import CAMPAIGN, MadeUp
from tests.results.report.browser import DESK, HOSTILE, PHONE, fits_across

UNFOLD = "document.querySelectorAll('details').forEach((each) => { each.open = true; })"
# Pixels to the ohm along each axis of a plot, from its first two ticks.
SCALES = """(frame) => [["x", "left"], ["y", "top"]].map(([axis, side]) => {
    const ticks = [...frame.querySelectorAll(`text.${axis}`)].slice(0, 2);
    const [a, b] = ticks.map((each) => each[axis].baseVal[0].value);
    const [p, q] = ticks.map((each) => Number(each.textContent.replace("−", "-").replace(",", "")));
    return Math.abs((b - a) / (q - p));
})"""
COLLISIONS = """() => [...document.querySelectorAll(".frame")].flatMap((frame) => {
    const of = (kind) => [...frame.querySelectorAll(kind)].map((each) => each.getBoundingClientRect());
    const boxes = of("text.x").slice(0, -1);
    const outside = of("text.y").some((box) => box.left < 0);
    return outside || boxes.some((box, n) => n && box.left < boxes[n - 1].right) ? [frame.ariaLabel] : [];
})"""


@pytest.fixture(scope="module")
def address(quickstart_db, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    path.write_bytes(report(open_database(quickstart_db), "last"))
    return path.as_uri()


@pytest.mark.slow
@pytest.mark.parametrize("screen", [PHONE, DESK], ids=["phone", "desk"])
def test_it_asks_for_nothing_and_fits_the_screen(tab, address, screen):
    asked, complaints = [], []
    tab.on("request", lambda request: asked.append(request.url))
    tab.on("console", lambda message: complaints.append(message.text))  # bad SVG, or a blocked request
    tab.set_viewport_size(screen)
    tab.goto(address)
    tab.evaluate(UNFOLD)
    assert asked == [address] and not complaints
    assert fits_across(tab) and tab.evaluate(COLLISIONS) == []
    assert tab.locator(".headline").bounding_box()["y"] < screen["height"] / 2

    tab.click("nav >> text=Provenance")
    assert tab.evaluate("scrollY") > 1000
    banner = tab.get_by_text("SIMULATED DATA")
    assert banner.bounding_box()["y"] == 0

    nyquists = [each.evaluate(SCALES) for each in tab.locator(".frame.equal:has(text.y ~ text.y)").all()]
    assert len(nyquists) > 5
    assert [x for x, _ in nyquists] == pytest.approx([y for _, y in nyquists], rel=0.01)


def test_on_paper_it_fits_and_the_links_are_gone(tab, address):
    tab.set_viewport_size({"width": 688, "height": 1000})  # A4 within its margins
    tab.goto(address)
    tab.emulate_media(media="print")
    assert fits_across(tab) and tab.evaluate(COLLISIONS) == []
    assert tab.locator("nav").is_hidden() and tab.get_by_text("SIMULATED DATA").is_visible()


def test_users_text_stays_text(tab, tmp_path):
    text = HOSTILE + "w" * 200
    run = MadeUp(tmp_path / "run.db", campaign=CAMPAIGN.replace("name: test", f"name: {json.dumps(HOSTILE)}"))
    run.check(60, label=text, flags="cut_short", counters={HOSTILE: 1})
    run.event("note", text)
    tab.set_content(report(run.engine, "last").decode())
    tab.evaluate(UNFOLD)
    assert tab.locator("img").count() == 0 and fits_across(tab)
    assert tab.inner_text("h1") == HOSTILE
    assert text in tab.inner_text("#notes") and text in tab.inner_text("#flagged")
