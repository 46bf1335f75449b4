"""Rows as CSV, bare text or Parquet, a batch at a time."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime
from itertools import islice
from typing import IO, Any

from orchestrator.errors import Failure
from orchestrator.results.export.tables import ExportTable

PARQUET_ROWS = 50_000  # in each row group


def _iso(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"


def _text(words: str) -> str:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe comes first."""
    words = words.replace("\r\n", "\n").replace("\r", "\n")  # the writer would not quote a lone return
    return f"'{words}" if words.lstrip().startswith(("=", "+", "-", "@")) else words


def write_csv(file: IO[bytes], exported: ExportTable) -> None:
    spell: dict[type, Callable[[Any], str]] = {
        datetime: _iso,
        str: _text,
        bool: ("false", "true").__getitem__,
    }
    spelled = [(index, spell[kind]) for index, kind in enumerate(exported.columns.values()) if kind in spell]

    def lines() -> Iterator[list[Any]]:
        yield [_text(name) for name in exported.columns]
        for row in exported.rows:
            cells = [cell if cell == cell else None for cell in row]  # NaN is an empty cell, like NULL
            for index, write in spelled:
                if cells[index] is not None:
                    cells[index] = write(cells[index])
            yield cells

    write_text(file, lines(), ",")


def write_text(file: IO[bytes], rows: Iterable[Sequence[Any]], separator: str) -> None:
    rows = iter(rows)
    while batch := list(islice(rows, 2000)):
        text = io.StringIO()
        csv.writer(text, delimiter=separator, lineterminator="\n").writerows(batch)
        file.write(text.getvalue().encode(errors="replace"))


def write_parquet(file: IO[bytes], exported: ExportTable) -> None:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise Failure("Parquet needs pyarrow: install this package with its [parquet] extra") from None

    types = {int: pa.int64(), float: pa.float64(), str: pa.string(), bool: pa.bool_()}
    types[datetime] = pa.timestamp("us", "UTC")
    schema, rows = (
        pa.schema([(name, types[kind]) for name, kind in exported.columns.items()]),
        iter(exported.rows),
    )
    with pq.ParquetWriter(file, schema, compression="zstd") as writer:
        while batch := list(islice(rows, PARQUET_ROWS)):
            columns = [
                [round(each * 1e6) for each in column] if kind is datetime else column
                for column, kind in zip(zip(*batch, strict=True), exported.columns.values(), strict=True)
            ]
            arrays = [
                pa.array(each, kind, from_pandas=True)
                for each, kind in zip(columns, schema.types, strict=True)
            ]
            writer.write_table(pa.table(arrays, schema=schema))
