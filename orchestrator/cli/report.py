"""`orchestrator report` and `orchestrator compare`."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from orchestrator.cli.options import Db, Json
from orchestrator.errors import BadInput

if TYPE_CHECKING:
    from sqlalchemy import Engine


def report(
    run: Annotated[str, Argument(help="An id, a campaign's name or `last`.")],
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", readable=False, help="With -, standard output.")
    ],
    db: Db = None,
) -> None:
    """Write a run's report as one HTML file that works offline."""
    from orchestrator.results.report import page
    from orchestrator.store.database import open_database

    engine = open_database(db)
    try:
        _write(engine, output, lambda: page.report(engine, run))
    finally:
        engine.dispose()


def compare(
    runs: Annotated[list[str], Argument(metavar="RUN RUN...", help="Ids, campaigns' names or `last`.")],
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            readable=False,
            help="The report. Default: comparison.html, or none with --json. With -, standard output.",
        ),
    ] = None,
    as_json: Json = False,
    db: Db = None,
) -> None:
    """Write one report that overlays the fade, resistance and spectra of several runs."""
    from orchestrator.results.comparison.compare import compare_runs
    from orchestrator.results.queries.history import snapshot
    from orchestrator.results.report.comparison import comparison_report
    from orchestrator.results.text.comparison import print_comparison
    from orchestrator.store.database import open_database

    if as_json and output == Path("-"):
        raise BadInput("--json and `-o -` cannot share standard output; name a file with -o")
    engine = open_database(db)
    try:
        with snapshot(engine) as connection:
            found = compare_runs(connection, runs)
        if output or not as_json:
            _write(engine, output or Path("comparison.html"), lambda: comparison_report(found))
    finally:
        engine.dispose()
    if output != Path("-"):
        print_comparison(found, as_json)


def _write(engine: "Engine", output: Path, page: Callable[[], bytes]) -> None:
    """The file is checked before the page is made, which may take a while."""
    from orchestrator.results.export.files import destination

    with destination(engine, None if output == Path("-") else output) as file:
        size = file.write(page())
    if output != Path("-"):
        print(f"Wrote {output} ({size / 1000:,.0f} kB).", file=sys.stderr)
