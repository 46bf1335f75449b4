"""Chromium, and other tools for the tests of the report and the served pages."""

import html
import json
import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=60_000)

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
PHONE, DESK = {"width": 360, "height": 740}, {"width": 1200, "height": 800}
HOSTILE = """<img src=x onerror="document.title='run'"></pre>&amp;"""


@pytest.fixture(scope="module")  # no longer: Playwright's event loop would be in the way of other tests
def chromium():
    if not (
        path := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    ):
        pytest.skip("there is no chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@pytest.fixture
def tab(chromium):
    """A phone's. An error in a script fails the test, as does anything that the page's policy blocks."""
    page, errors = chromium.new_page(viewport=PHONE), []
    page.set_default_timeout(60_000)
    page.on("console", lambda said: "Content Security Policy" in said.text and errors.append(said.text))
    page.on("pageerror", lambda error: errors.append(error))
    yield page
    page.close()
    assert not errors


def plots_in(markup):
    return [json.loads(html.unescape(each)) for each in re.findall(r'data-plot="([^"]*)"', markup)]


def drawn(figure):
    """Scrolls to a figure, and gives its plotting area once it is drawn."""
    figure.evaluate("(figure) => figure.scrollIntoView({block: 'center'})")
    expect(area := figure.locator(".nsewdrag")).to_be_attached()
    return area


def x_range(figure):
    return figure.locator(".frame").evaluate("(frame) => frame.layout.xaxis.range")


def drag(figure, start, end):
    """Drags the mouse across a plot, between two shares of its width."""
    box, mouse = drawn(figure).bounding_box(), figure.page.mouse
    mouse.move(box["x"] + start * box["width"], middle := box["y"] + box["height"] / 2)
    mouse.down()
    mouse.move(box["x"] + end * box["width"], middle, steps=3)
    mouse.up()


def fits_across(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")
