"""Writes a run's tables as files, a batch at a time, from one snapshot of the database."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from sqlalchemy import Connection, Engine, select

from orchestrator.errors import BadInput, Failure
from orchestrator.results.export.samples import samples_table
from orchestrator.results.export.table import BlockTable, ExportTable, Rows, floats
from orchestrator.results.export.writers import write_blocks, write_csv, write_parquet, write_text
from orchestrator.results.queries.history import snapshot
from orchestrator.results.queries.samples import CURRENT, ELAPSED, VOLTAGE, read_blocks
from orchestrator.store.runs import Run, find_run
from orchestrator.store.tables import spectra

ONLY_TABLE = {"bdf": "samples", "tvi": "samples", "impedance": "spectra"}
ENDINGS = {".bdf.csv": "bdf", ".bdf.parquet": "bdf", ".bdf": "bdf", ".parquet": "parquet", ".tvi": "tvi"}


def export(
    engine: Engine,
    which: str,
    table: str,
    form: str | None = None,
    output: Path | None = None,
    step: int | None = None,
) -> Run:
    """To standard output, without `output`. Without `form`, the file's ending decides, and then it is CSV."""
    table, form = table.lower(), format_of(form, output)
    if ONLY_TABLE.get(form, table) != table:
        raise BadInput(
            f"the {form} format holds only `{ONLY_TABLE[form]}`; write `{table}` as csv or parquet"
        )
    if form == "parquet" and output is None and sys.stdout.isatty():
        raise BadInput("Parquet is not text; name a file with -o")
    with snapshot(engine) as connection:
        run = find_run(connection, which)
        write = _writer(connection, run, table, step, form, output)
        with destination(engine, output) as file:
            write(file)
    return run


def read_table(connection: Connection, run: Run, name: str, step: int | None = None) -> ExportTable:
    """One of `tables.TABLES`, whole or for one step."""
    _check_step(run, step)
    if name.lower() == "samples":
        return samples_table(connection, run, step)
    from orchestrator.results.export.tables import (
        table_named,  # slow to import, and `samples` needs none of it
    )

    return table_named(name, connection, run, step)


def _check_step(run: Run, step: int | None) -> None:
    begun = run.state["steps"] if run.state else 0
    if step is not None and not 1 <= step <= begun:
        raise BadInput(f"run {run.id} has no step {step}; it has begun {begun}")


def _writer(
    connection: Connection, run: Run, table: str, step: int | None, form: str, output: Path | None
) -> Callable[[IO[bytes]], None]:
    """Whatever can be refused is refused here, before a file is opened."""
    _check_step(run, step)
    if form == "tvi":
        return partial(write_blocks, exported=_time_voltage_current(connection, run, step), separator="\t")
    if form == "impedance":
        return partial(write_text, rows=_one_spectrum(connection, run, step), separator=",")
    if form == "bdf":
        from orchestrator.results.export.bdf import battery_data
        from orchestrator.results.queries.run_data import RunData

        write = write_parquet if output and output.suffix.lower() == ".parquet" else write_csv
        return partial(write, exported=battery_data(RunData(connection, run), step))
    write = write_parquet if form == "parquet" else write_csv
    return partial(write, exported=read_table(connection, run, table, step))


def format_of(form: str | None, output: Path | None) -> str:
    name = output.name.lower() if output else ""
    return form or next((each for ending, each in ENDINGS.items() if name.endswith(ending)), "csv")


def _time_voltage_current(connection: Connection, run: Run, step: int | None) -> BlockTable:
    blocks = (each[:, [ELAPSED, VOLTAGE, CURRENT]] for each in read_blocks(connection, run, step))
    complete = (each[np.isfinite(each).all(axis=1)] for each in blocks)
    return BlockTable(floats("elapsed_s voltage_v current_a"), complete)


def _one_spectrum(connection: Connection, run: Run, step: int | None) -> Rows:
    """impedance.py reads three bare columns, and skips a line that begins with `#`."""
    chosen = {"run": run.id} if step is None else {"run": run.id, "step": step}
    found = connection.scalars(
        select(spectra.c.step).filter_by(**chosen).distinct().order_by(spectra.c.step)
    ).all()
    if len(found) != 1:
        listed = ", ".join(map(str, found[:12])) + (", …" if len(found) > 12 else "")
        some = f" ({listed})" if found else ""
        raise BadInput(
            f"this format holds one spectrum, and there are {len(found)} here{some}; "
            "pick one with --step, from the `spectra` table"
        )
    heading = ("# frequency_hz", "real_ohm", "imag_ohm" + (" (simulated)" if run.simulated else ""))
    points = select(*spectra.c["frequency_hz", "real_ohm", "imag_ohm"]).filter_by(**chosen)
    return [heading, *map(tuple, connection.execute(points.order_by(spectra.c.frequency_hz)))]


@contextmanager
def destination(engine: Engine, output: Path | None) -> Iterator[IO[bytes]]:
    """The named file, or else standard output."""
    try:
        if output is None:
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        else:
            with _replacing(engine, output) as file:
                yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise Failure(f"{output or 'standard output'}: cannot write: {error.strerror or error}") from None


@contextmanager
def _replacing(engine: Engine, output: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `output` only once it is whole, and never the place of a database."""
    if output.is_dir():
        raise BadInput(f"{output}: this is a folder; name a file in it")
    if output.exists() and not output.is_file():  # a pipe or a device, which must not be replaced
        with output.open("wb") as file:
            yield file
        return
    target = Path(os.path.realpath(output))
    if not target.parent.is_dir():
        raise BadInput(f"{output}: there is no folder {output.parent}")
    if _is_database(engine, target):
        raise BadInput(f"{output}: this is a database, or part of one; name another file")
    unfinished = target.with_name(f".{target.name[:100]}.{os.getpid()}.partial")
    try:
        with unfinished.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(target)
    finally:
        unfinished.unlink(missing_ok=True)


def _is_database(engine: Engine, path: Path) -> bool:
    for ending in ("-wal", "-shm", "-journal"):
        path = path.with_name(path.name.removesuffix(ending) or path.name)
    if not path.is_file():
        return False
    # Not by its first bytes: closing a file drops this process's SQLite locks on it.
    if engine.name == "sqlite" and path.samefile(engine.url.database or ""):
        return True
    with path.open("rb") as file:
        return file.read(16) == b"SQLite format 3\0"
