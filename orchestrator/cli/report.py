"""`orchestrator report`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from orchestrator.cli.options import Db
from orchestrator.errors import Failure


def report(
    run: Annotated[str, Argument(help="An id, a campaign's name or `last`.")],
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", readable=False, help="With -, standard output.")
    ],
    db: Db = None,
) -> None:
    """Write a run's report as one HTML file that works offline."""
    from orchestrator.results.export.files import replacing
    from orchestrator.results.report import page
    from orchestrator.store.database import open_database

    engine = open_database(db)
    try:
        if output == Path("-"):
            sys.stdout.buffer.write(page.report(engine, run))
            return
        try:
            with replacing(engine, output) as file:
                size = file.write(page.report(engine, run))
        except OSError as error:
            raise Failure(f"{output}: cannot write: {error.strerror or error}") from None
    finally:
        engine.dispose()
    print(f"Wrote {output} ({size / 1000:,.0f} kB).", file=sys.stderr)
