"""`orchestrator export` and `orchestrator analyze run`: what a stored run holds."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from orchestrator.cli.options import Db, Json


class Format(StrEnum):
    csv = "csv"
    parquet = "parquet"
    bdf = "bdf"
    tvi = "tvi"
    impedance = "impedance"


@contextmanager
def _quick_imports() -> Iterator[None]:
    """Imports leave no garbage, so searching them for it, now and again at exit, only costs time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def export(
    run: Annotated[str, Argument(help="An id, a campaign's name or `last`.")],
    table: Annotated[
        str,
        Argument(
            help="samples, steps, capacity, spectra, fits, events, cycles, groups, measurements, captures, "
            "campaigns, starts, noted_values, history, dc_resistance, differential or relaxation; or a "
            "procedure's: hppc, gitt, pseudo_ocv, drive_cycles, storage, reference_tests, recharges, sweeps, "
            "modes or thermal_age."
        ),
    ],
    form: Annotated[
        Format | None,
        Option("--format", case_sensitive=False, help="Default: by the file's ending, and else csv."),
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", readable=False, help="Default: standard output.")
    ] = None,
    step: Annotated[int | None, Option(metavar="N", help="Only this step.")] = None,
    db: Db = None,
) -> None:
    """Write one of a run's tables, also while the run goes on."""
    with _quick_imports():
        from orchestrator.results.export import files as exports
        from orchestrator.store.database import open_database

    engine = open_database(db)
    try:
        found = exports.export(engine, run, table, form, None if output == Path("-") else output, step)
    finally:
        engine.dispose()
    if found.simulated and exports.format_of(form, output) == "tvi":
        typer.echo("These samples are simulated, and a .tvi file has no place to say so.", err=True)


def analyze_run(
    runs: Annotated[
        list[str],
        Argument(
            metavar="RUN...", help="An id, a campaign's name or `last`. More runs calibrate the estimator."
        ),
    ],
    redo: Annotated[
        bool, Option("--redo", help="First work out the run again from its raw captures.")
    ] = False,
    circuit: Annotated[
        list[str] | None,
        Option(help="Redo it, and also fit this circuit, such as 'R0-p(R1,CPE1)'; repeat it."),
    ] = None,
    as_json: Json = False,
    db: Db = None,
) -> None:
    """A run's capacity, impedance, onset of failure, end of life and each procedure's results."""
    from orchestrator.results.health.step_analysis import reanalyse
    from orchestrator.results.queries.history import snapshot
    from orchestrator.results.text.findings import print_health
    from orchestrator.store.database import open_database
    from orchestrator.store.runs import find_run

    engine = open_database(db)
    try:
        with snapshot(engine) as connection:
            ids = [find_run(connection, each).id for each in runs]
        if redo or circuit:
            typer.echo(f"Analysed {reanalyse(engine, ids[0], circuit or ())} steps again.", err=True)
        print_health(engine, ids, as_json)
    finally:
        engine.dispose()
