"""Chromium, for the tests of both pages."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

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
    """A phone's. An error in a script fails the test."""
    page, errors = chromium.new_page(viewport=PHONE), []
    page.on("pageerror", lambda error: errors.append(error))
    yield page
    page.close()
    assert not errors


def fits_across(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")
