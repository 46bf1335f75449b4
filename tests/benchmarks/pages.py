"""How the lab's pages answer as the stored runs grow tenfold, and the full campaign's report in Chromium."""

import shutil
import time
from functools import partial
from urllib.request import ProxyHandler, build_opener

from orchestrator.engine.accounting import step_row
from orchestrator.engine.state import Progress
from orchestrator.monitoring.dashboard import site
from orchestrator.monitoring.dashboard.server import serve_database
from orchestrator.results.report.page import report
from orchestrator.store import campaigns, stations
from orchestrator.store.database import open_database
from orchestrator.store.writer import write_steps
from tests.benchmarks.measuring import Row, best_of, full_rehearsal
from tests.store.postgres import Postgres
from tests.support import campaign, compiled

PAGES = ("stations", "queue", "runs", "batteries", "run?id=1")
STATIONS, CHANNELS, QUEUED, BATTERIES, STEPS = 4, 64, 20, 100, 50


def measure(scratch):
    yield from lab_pages(scratch)
    yield from full_report(full_rehearsal(scratch)[0], scratch / "report.html")


def lab_pages(scratch):
    site.KEEP_S = 0  # so that every request reads the database
    with Postgres() as server:
        for kind in ("SQLite", "PostgreSQL"):
            few, many = (
                filled(scratch / f"lab-{count}.db" if kind == "SQLite" else server.new_database(), count)
                for count in (100, 1000)
            )
            with serve_database("127.0.0.1", 0, few) as small, serve_database("127.0.0.1", 0, many) as large:
                for page in PAGES:
                    few_s, many_s = best_of(9, partial(fetch, small + page), partial(fetch, large + page))
                    figures = (
                        f"{many_s * 1e3:.0f} ms",
                        f"of 100, {few_s * 1e3:.0f} ms",
                        f"{many_s / few_s:.2f}×",
                    )
                    yield Row(f"`/{page}` of 1,000 runs on {kind}", *figures, "2×", many_s < 2 * few_s)
            few.dispose()
            many.dispose()


def filled(where, count):
    program = compiled(campaign("rest: 1 h"))
    steps = [step_row(Progress(n, "capacity_check", "", {}, 0.0), "time", 60.0) for n in range(STEPS)]
    with (engine := open_database(where, create=True)).begin() as connection:
        for station in range(STATIONS):
            stations.announce(connection, f"lab{station}", [f"n{n}" for n in range(CHANNELS)], time.time())
        for number in range(count):
            place = f"lab{number % STATIONS}", f"n{number % CHANNELS}"
            status = "finished" if number < count - QUEUED else "queued"
            run = campaigns.create_run(
                connection, program, *place, "me", status, battery=f"B{number % BATTERIES}"
            )
            if status == "finished":
                write_steps(connection, run.id, steps)
    return engine


def fetch(url):
    with build_opener(ProxyHandler({})).open(url) as answer:
        answer.read()


def full_report(db, file):
    from playwright.sync_api import sync_playwright

    size = file.write_bytes(report(open_database(db), "last"))
    yield Row("the full campaign's report", f"{size / 1e6:.1f} MB", "", "", "10 MB", size < 10e6)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])

        def first_plot_s():
            tab = browser.new_page()
            tab.goto(file.as_uri())
            drawn = tab.wait_for_function("() => document.querySelector('.trace') && performance.now()")
            seconds = drawn.json_value() / 1000
            tab.close()
            return seconds

        seconds = min(first_plot_s() for _ in range(3))
    yield Row("that report, until its first plot is drawn", f"{seconds:.1f} s", "", "", "3 s", seconds < 3)
