"""The lines of a user's file: plain text, gzip or a workbook. They are never all held in memory."""

import gzip
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from orchestrator.errors import BadInput, Problem
from orchestrator.importers import workbook
from orchestrator.importers.layout import Score
from orchestrator.importers.source import Hints, SourceFile
from orchestrator.parsing.text import opened, text_blocks

MAX_BYTES = 512 * 2**20  # a year of samples, one every ten seconds, is about half of this
BINARY = (".xls", ".ods", ".parquet", ".mpr", ".mat", ".nda", ".ndax", ".res", ".zip")


def line_reader(path: Path, hints: Hints, score: Score, source: SourceFile) -> Callable[[], Iterator[str]]:
    """A function that gives the file's lines from the start, each time that it is called."""
    suffix = path.suffix.lower()
    with opened(path, MAX_BYTES) as file:
        start = file.read(512)
    if suffix in (".xlsx", ".xlsm") or (suffix == ".xls" and start.startswith(b"PK")):
        return workbook.line_reader(path, MAX_BYTES, hints.sheets, score, source)
    if suffix in BINARY and b"\0" in start:  # some instruments call their text exports .xls
        raise source.refusal(f"{suffix} is not a text table; export it as CSV or .xlsx")
    if hints.sheets:
        raise source.refusal("only an .xlsx workbook has sheets; leave out --sheet")
    return partial(_text_lines, path)


def _text_lines(path: Path) -> Iterator[str]:
    with opened(path, MAX_BYTES) as file:
        stream = gzip.GzipFile(fileobj=file) if path.suffix.lower() == ".gz" else file
        try:
            for block in text_blocks(stream, str(path), MAX_BYTES, strict=False):
                yield from block.removesuffix("\n").split("\n")
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise BadInput(Problem(str(path), 0, f"cannot be unpacked as gzip: {error}")) from None
