"""Writes a run's tables as files, row by row, from one snapshot of the database."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

from sqlalchemy import Engine

from orchestrator.errors import BadInput, Failure
from orchestrator.results.export.bdf import battery_data, is_number
from orchestrator.results.export.tables import Rows, Selection, known_table, read_table, select_run
from orchestrator.results.export.writers import write_csv, write_parquet, write_text
from orchestrator.results.queries.history import snapshot, stream
from orchestrator.results.queries.samples import samples_query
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
    table, name = known_table(table), output.name.lower() if output else ""
    form = format_of(form, output)
    if ONLY_TABLE.get(form, table) != table:
        raise BadInput(
            f"the {form} format holds only `{ONLY_TABLE[form]}`; write `{table}` as csv or parquet"
        )
    if form == "parquet" and output is None and sys.stdout.isatty():
        raise BadInput("Parquet is not text; name a file with -o")
    with snapshot(engine) as connection:
        run = find_run(connection, which)
        chosen = select_run(connection, run, step)
        write = _writer(chosen, table, form, name)
        with _destination(engine, output) as file:
            write(file)
    return run


def _writer(chosen: Selection, table: str, form: str, name: str) -> Callable[[IO[bytes]], None]:
    """Whatever can be refused is refused here, before a file is opened."""
    if form == "tvi":
        samples = stream(chosen.connection, samples_query(chosen.connection, chosen.run, chosen.step))
        points = ((seconds, volts, amps) for _, seconds, _, volts, amps, _, _ in samples)
        complete = (each for each in points if all(map(is_number, each)))
        return partial(write_text, rows=complete, separator="\t")
    if form == "impedance":
        return partial(write_text, rows=_one_spectrum(chosen), separator=",")
    if form == "bdf":
        return partial(
            write_parquet if name.endswith(".parquet") else write_csv, exported=battery_data(chosen)
        )
    exported = read_table(chosen.connection, chosen.run, table, chosen.step)
    return partial(write_parquet if form == "parquet" else write_csv, exported=exported)


def format_of(form: str | None, output: Path | None) -> str:
    name = output.name.lower() if output else ""
    return form or next((each for ending, each in ENDINGS.items() if name.endswith(ending)), "csv")


def _one_spectrum(chosen: Selection) -> Rows:
    """impedance.py reads three bare columns, and skips a line that begins with `#`."""
    query = chosen.of(spectra)
    found = chosen.connection.scalars(
        query.with_only_columns(spectra.c.step).distinct().order_by(None).order_by(spectra.c.step)
    ).all()
    if len(found) != 1:
        some = f" ({', '.join(map(str, found[:12]))}{', …' * (len(found) > 12)})" if found else ""
        raise BadInput(
            f"this format holds one spectrum, and there are {len(found)} here{some}; "
            "pick one with --step, from the `spectra` table"
        )
    heading = ("# frequency_hz", "real_ohm", "imag_ohm" + " (simulated)" * chosen.run.simulated)
    return [
        heading,
        *((row.frequency_hz, row.real_ohm, row.imag_ohm) for row in stream(chosen.connection, query)),
    ]


@contextmanager
def _destination(engine: Engine, output: Path | None) -> Iterator[IO[bytes]]:
    try:
        if output is None:
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        else:
            with replacing(engine, output) as file:
                yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise Failure(f"{output or 'standard output'}: cannot write: {error.strerror or error}") from None


@contextmanager
def replacing(engine: Engine, output: Path) -> Iterator[IO[bytes]]:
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
