"""Tables as CSV, bare text or Parquet, a batch at a time."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from itertools import islice
from typing import IO, Any

import numpy as np
import orjson
from numpy.typing import NDArray

from orchestrator.errors import Failure
from orchestrator.model.excitation import Floats
from orchestrator.results.export.table import BlockTable, ExportTable, RowTable

PARQUET_ROWS = 48_000  # in each row group
TEXT_ROWS = 1000  # at a time. With more, Python asks the system for fresh memory each time, which is slow


def typed(values: Floats, kind: type) -> NDArray[Any]:
    """A column of a block, as its own type."""
    if kind is datetime:
        return np.rint(values * 1e6).astype("datetime64[us]")
    return np.ascontiguousarray(values, dtype=kind)


def write_csv(file: IO[bytes], exported: ExportTable) -> None:
    write_text(file, [[_text(name) for name in exported.columns]], ",")
    if isinstance(exported, BlockTable):
        write_blocks(file, exported, ",")
    else:
        write_text(file, _spelled_rows(exported), ",")


def _iso(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"


def _text(words: str) -> str:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe comes first."""
    words = words.replace("\r\n", "\n").replace("\r", "\n")  # the writer would not quote a lone return
    return f"'{words}" if words.lstrip().startswith(("=", "+", "-", "@")) else words


def _spelled_rows(exported: RowTable) -> Iterator[list[Any]]:
    spell: dict[type, Callable[[Any], str]] = {
        datetime: _iso,
        str: _text,
        bool: ("false", "true").__getitem__,
    }
    spelled = [(index, spell[kind]) for index, kind in enumerate(exported.columns.values()) if kind in spell]
    for row in exported.rows:
        cells = [cell if cell == cell else None for cell in row]  # NaN is an empty cell, like NULL
        for index, write in spelled:
            if cells[index] is not None:
                cells[index] = write(cells[index])
        yield cells


def write_text(file: IO[bytes], rows: Iterable[Sequence[Any]], separator: str) -> None:
    rows = iter(rows)
    while batch := list(islice(rows, TEXT_ROWS)):
        text = io.StringIO()
        csv.writer(text, delimiter=separator, lineterminator="\n").writerows(batch)
        file.write(text.getvalue().encode(errors="replace"))


def write_blocks(file: IO[bytes], exported: BlockTable, separator: str) -> None:
    """With no header. Each cell is spelled as it would be in a `RowTable`."""
    for block in exported.blocks:
        for start in range(0, len(block), TEXT_ROWS):
            columns = map(_cells, block[start : start + TEXT_ROWS].T, exported.columns.values())
            lines = map(separator.join, zip(*columns, strict=True))
            file.write("\n".join(lines).encode() + b"\n")


def _cells(values: Floats, kind: type) -> list[str]:
    if kind is datetime:
        return _iso_cells(values)
    # orjson writes the shortest exact digits, as `repr` does, in a tenth of the time.
    written = orjson.dumps(typed(values, kind), option=orjson.OPT_SERIALIZE_NUMPY)
    cells = written[1:-1].decode().replace("null", "").split(",")
    size = abs(values)
    for row in np.flatnonzero((size > 0) & (size < 1e-4) | (size >= 1e16)):  # where `repr` has an exponent
        cells[row] = repr(float(values[row]))
    return cells


def _iso_cells(unix_s: Floats) -> list[str]:
    seconds = np.floor(unix_s)
    microseconds = seconds.astype(np.int64) * 1_000_000 + np.rint((unix_s - seconds) * 1e6).astype(np.int64)
    cells = np.strings.add((microseconds // 1000).astype("M8[ms]").astype("S23"), b"Z,")
    # All cells have one length, so they can be decoded as one text, which is faster than one by one.
    return cells.tobytes()[:-1].decode().split(",")


def write_parquet(file: IO[bytes], exported: ExportTable) -> None:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise Failure("Parquet needs pyarrow: install this package with its [parquet] extra") from None

    types = {int: pa.int64(), float: pa.float64(), str: pa.string(), bool: pa.bool_()}
    types[datetime] = pa.timestamp("us", "UTC")
    schema = pa.schema([(name, types[kind]) for name, kind in exported.columns.items()])
    # Readings seldom repeat, so looking each one up in a dictionary only costs time.
    repeating = [name for name, kind in exported.columns.items() if kind in (str, int)]
    if isinstance(exported, BlockTable):
        groups = _block_groups(exported, schema.types)
    else:
        groups = _row_groups(exported, schema.types)
    with (
        pq.ParquetWriter(file, schema, compression="zstd", use_dictionary=repeating) as writer,
        ThreadPoolExecutor(1) as compressor,  # one group is compressed while the next is read
    ):
        writing = compressor.submit(lambda: None)
        for arrays in groups:
            writing.result()
            writing = compressor.submit(writer.write_table, pa.Table.from_arrays(arrays, schema=schema))
        writing.result()


def _row_groups(exported: RowTable, types: Sequence[Any]) -> Iterator[list[Any]]:
    import pyarrow as pa

    rows = iter(exported.rows)
    while batch := list(islice(rows, PARQUET_ROWS)):
        columns = [
            [round(each * 1e6) for each in column] if kind is datetime else column
            for column, kind in zip(zip(*batch, strict=True), exported.columns.values(), strict=True)
        ]
        yield [pa.array(each, kind, from_pandas=True) for each, kind in zip(columns, types, strict=True)]


def _block_groups(exported: BlockTable, types: Sequence[Any]) -> Iterator[list[Any]]:
    for block in _joined(exported.blocks, PARQUET_ROWS):
        yield list(map(_arrow_column, block.T, exported.columns.values(), types))


def _joined(blocks: Iterable[Floats], rows: int) -> Iterator[Floats]:
    """Blocks of at least this many rows, and then the rest."""
    waiting: list[Floats] = []
    for block in blocks:
        waiting.append(block)
        if sum(map(len, waiting)) >= rows:
            yield np.vstack(waiting)
            waiting = []
    if waiting:
        yield np.vstack(waiting)


def _arrow_column(values: Floats, kind: type, arrow_type: Any) -> Any:
    """From buffers, because `pyarrow.array` imports pandas, which takes longer than writing the file."""
    import pyarrow as pa

    column = typed(values, kind)
    data = np.packbits(column, bitorder="little") if kind is bool else column.view(np.uint8)
    present = np.packbits(~np.isnan(values), bitorder="little")
    return pa.Array.from_buffers(arrow_type, len(values), [pa.py_buffer(present), pa.py_buffer(data)])
