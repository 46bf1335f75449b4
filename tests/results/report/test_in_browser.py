import json

import pytest
from playwright.sync_api import expect

from orchestrator.results.report.layout import page
from orchestrator.results.report.markup import tag
from orchestrator.results.report.page import report
from orchestrator.results.report.plot import Series, plot
from orchestrator.store.database import open_database
from tests.results.made_up import CAMPAIGN, MadeUp
from tests.results.report.browser import DESK, HOSTILE, PHONE, drag, drawn, fits_across, x_range

UNFOLD = "document.querySelectorAll('details').forEach((each) => { each.open = true; })"
# Pixels to the ohm along each axis of a plot.
SCALES = """(frame) => {
    const area = frame.querySelector(".nsewdrag"), span = (axis) => axis.range[1] - axis.range[0];
    const { xaxis, yaxis } = frame.layout;
    return [area.getAttribute("width") / span(xaxis), area.getAttribute("height") / span(yaxis)];
}"""
# Runs after the report's own listener. It notes how much wider than its frame each printed plot is.
WATCH_PRINTING = """addEventListener("beforeprint", () => {
    const frames = [...document.querySelectorAll(".frame:not(details:not([open]) *)")];
    const width = (frame) => frame.querySelector(".scatterlayer .trace")?.ownerSVGElement.width.baseVal.value;
    window.overhangs = frames.map((frame) => width(frame) - frame.clientWidth);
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
    assert tab.locator(".headline").bounding_box()["y"] < screen["height"] / 2
    assert tab.locator("#timeline svg").count() == 0  # which is far below

    drawn(nyquist := tab.locator("figure.equal").first)
    across, up = nyquist.locator(".frame").evaluate(SCALES)
    assert across == pytest.approx(up, rel=0.01)
    tab.locator(".spectra .legend button").first.click()  # one legend for three plots
    drawn(nyquist)
    expect(nyquist.locator(".trace")).to_have_count(3)  # the other group's dots and fit, and the corners

    tab.click("nav >> text=Provenance")
    assert tab.evaluate("scrollY") > 1000 and tab.get_by_text("SIMULATED DATA").bounding_box()["y"] == 0
    assert asked == [address] and not complaints and fits_across(tab)


@pytest.mark.slow
def test_every_plot_is_drawn_at_the_width_of_the_paper_before_printing(tab, address):
    tab.goto(address)
    tab.evaluate(WATCH_PRINTING)
    assert tab.pdf(format="A4").startswith(b"%PDF")
    overhangs = tab.evaluate("overhangs")
    assert len(overhangs) > 10 and set(overhangs) == {0}
    assert tab.locator("#timeline .frame").first.evaluate("(frame) => frame.layout.width") == 680
    drawn(tab.locator("figure").first)
    assert tab.locator("html.paper").count() == 0
    tab.emulate_media(media="print")
    assert tab.locator("nav").is_hidden() and tab.get_by_text("SIMULATED DATA").is_visible()


def test_plots_show_values_as_text_hide_series_zoom_together_and_pan(tab):
    name = '<b>a</b><a href="#">&lt;%{x}$x$</a><extra>'
    series = [Series(name, [0, 50, 100], [1, 2.125, 3], style="dots"), Series("other", [0, 100], [7, 8])]
    plots = [plot("<i>y</i>", name, series), plot("below", "x", series[1:])]
    tab.set_content(page("title", False, None, {"Plots": tag("div.strips", plots)}).decode())
    upper, lower = tab.locator("figure").all()
    drawn(upper)
    expect(upper.locator(".xtitle")).to_have_text(name)
    upper.locator(".point").nth(1).hover(force=True)
    expect(upper.locator(".hovertext .line")).to_have_text([name, "<i>y</i>: 2.125", f"{name}: 50"])

    expect(upper.locator(".js-line")).to_have_count(1)
    upper.get_by_role("button", name="other").click()
    expect(upper.locator(".js-line")).to_have_count(0)

    drag(upper, 0.5, 0.75)
    expect(lower.locator(".xtick").first).not_to_have_text("0")
    assert x_range(lower) == x_range(upper) == pytest.approx([50, 78], abs=3)
    tools = upper.locator(".modebar-btn")
    expect(tools).to_have_count(5)  # none of which uploads the data
    tools.nth(1).click()
    drag(upper, 0.75, 0.25)
    tab.wait_for_function("() => document.querySelectorAll('.frame')[1].layout.xaxis.range[0] > 60")
    tools.last.click()
    expect(lower.locator(".xtick").first).to_have_text("0")


def test_users_text_stays_text(tab, tmp_path):
    text = HOSTILE + "w" * 200
    run = MadeUp(tmp_path / "run.db", campaign=CAMPAIGN.replace("name: test", f"name: {json.dumps(HOSTILE)}"))
    run.check(60, label=text, flags="cut_short", counters={HOSTILE: 1})
    run.event("note", text)
    run.sensors({(HOSTILE, "cell_voltage"): 2.1})
    tab.set_content(report(run.engine, "last").decode())
    tab.evaluate(UNFOLD)
    drawn(tab.locator("figure").last)
    assert tab.locator("#timeline .legend").last.inner_text() == HOSTILE
    assert tab.locator("img").count() == 0 and fits_across(tab)
    assert tab.inner_text("h1") == HOSTILE
    assert text in tab.inner_text("#notes") and text in tab.inner_text("#flagged")
