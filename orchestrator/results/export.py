"""Writes a run's tables as files, row by row, from one snapshot of the database."""

import csv
import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from typing import IO, Any

from sqlalchemy import Engine

from orchestrator.errors import BadInput, Failure
from orchestrator.results.bdf import battery_data, is_number
from orchestrator.results.history import samples_query, snapshot, stream
from orchestrator.results.tables import Rows, Selection, Sheet, known_table, read_table, select_run
from orchestrator.store.runs import Run, find_run
from orchestrator.store.tables import spectra

ONLY_TABLE = {"bdf": "samples", "tvi": "samples", "impedance": "spectra"}
ENDINGS = {".bdf.csv": "bdf", ".bdf.parquet": "bdf", ".bdf": "bdf", ".parquet": "parquet", ".tvi": "tvi"}
PARQUET_ROWS = 50_000  # in each row group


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
        if form == "tvi":
            samples = stream(connection, samples_query(connection, run, step))
            points = ((seconds, volts, amps) for _, seconds, _, volts, amps, _, _ in samples)
            with _destination(engine, output) as file:
                _write_text(file, (each for each in points if all(map(is_number, each))), "\t")
        elif form == "impedance":
            lines = _one_spectrum(chosen)
            with _destination(engine, output) as file:
                _write_text(file, lines, ",")
        else:
            sheet = battery_data(chosen) if form == "bdf" else read_table(connection, run, table, step)
            binary = form == "parquet" or (form == "bdf" and name.endswith(".parquet"))
            write = _write_parquet if binary else _write_csv
            with _destination(engine, output) as file:
                write(file, sheet)
    return run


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


def _iso(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"


def _text(words: str) -> str:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe comes first."""
    words = words.replace("\r\n", "\n").replace("\r", "\n")  # the writer would not quote a lone return
    return f"'{words}" if words.lstrip().startswith(("=", "+", "-", "@")) else words


def _write_csv(file: IO[bytes], sheet: Sheet) -> None:
    spell: dict[type, Callable[[Any], str]] = {
        datetime: _iso,
        str: _text,
        bool: ("false", "true").__getitem__,
    }
    spelled = [(index, spell[kind]) for index, kind in enumerate(sheet.columns.values()) if kind in spell]

    def lines() -> Iterator[list[Any]]:
        yield [_text(name) for name in sheet.columns]
        for row in sheet.rows:
            cells = [cell if cell == cell else None for cell in row]  # NaN is an empty cell, like NULL
            for index, write in spelled:
                if cells[index] is not None:
                    cells[index] = write(cells[index])
            yield cells

    _write_text(file, lines(), ",")


def _write_text(file: IO[bytes], rows: Any, separator: str) -> None:
    rows = iter(rows)
    while batch := list(islice(rows, 2000)):
        text = io.StringIO()
        csv.writer(text, delimiter=separator, lineterminator="\n").writerows(batch)
        file.write(text.getvalue().encode(errors="replace"))


def _write_parquet(file: IO[bytes], sheet: Sheet) -> None:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise Failure("Parquet needs pyarrow: install this package with its [parquet] extra") from None

    types = {int: pa.int64(), float: pa.float64(), str: pa.string(), bool: pa.bool_()}
    types[datetime] = pa.timestamp("us", "UTC")
    schema, rows = pa.schema([(name, types[kind]) for name, kind in sheet.columns.items()]), iter(sheet.rows)
    with pq.ParquetWriter(file, schema, compression="zstd") as writer:
        while batch := list(islice(rows, PARQUET_ROWS)):
            columns = [
                [round(each * 1e6) for each in column] if kind is datetime else column
                for column, kind in zip(zip(*batch, strict=True), sheet.columns.values(), strict=True)
            ]
            arrays = [
                pa.array(each, kind, from_pandas=True)
                for each, kind in zip(columns, schema.types, strict=True)
            ]
            writer.write_table(pa.table(arrays, schema=schema))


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
    partial = target.with_name(f".{target.name[:100]}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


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
