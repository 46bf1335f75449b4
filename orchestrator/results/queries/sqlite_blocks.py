"""Reads samples from SQLite as packed doubles, which takes half the time of fetching them as rows.

For a long run, a second process reads every other block. It runs this file as a script, so the file imports
only the standard library. Samples are only ever appended, so that process needs no snapshot.
"""

import math
import sqlite3
import struct
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

REQUIRED = ("time", "elapsed_s", "step")
OPTIONAL = ("voltage_v", "current_a", "battery_degc", "chamber_degc")
NULL = -(2**62)  # stands for NULL, which `struct` cannot pack
BLOCK_ROWS = 4000
BLOCKS_FOR_A_HELPER = 25

_ROW = struct.Struct(f"{len(REQUIRED) + len(OPTIONAL)}d")
_EMPTY_BLOCK = struct.pack("d", math.nan) * (BLOCK_ROWS * _ROW.size // 8)
_VALUES = ", ".join([*REQUIRED, *(f"ifnull({name}, {NULL})" for name in OPTIONAL)])
_PACK = f"""SELECT count(pack_sample((number - :first) * {_ROW.size}, {_VALUES}))
    FROM samples WHERE run = :run AND number >= :first AND number < :after"""


class BlockReader:
    """Make only one for each connection."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection, self._buffer = connection, bytearray(_EMPTY_BLOCK)
        connection.create_function("pack_sample", -1, partial(_ROW.pack_into, self._buffer))

    def block(self, run: int, first: int, after: int) -> bytes:
        """Always BLOCK_ROWS rows. Those from `after` on are NaN."""
        self._buffer[:] = _EMPTY_BLOCK
        self._connection.execute(_PACK, {"run": run, "first": first, "after": after}).fetchall()
        return bytes(self._buffer)

    def blocks(self, file: str, run: int, firsts: range) -> Iterator[bytes]:
        """`firsts` holds the number of each block's first sample."""
        with _helper(file, run, firsts) as helped:
            for index, first in enumerate(firsts):
                block = next(helped, None) if index % 2 else None
                yield block or self.block(run, first, min(first + firsts.step, firsts.stop))


@contextmanager
def _helper(file: str, run: int, firsts: range) -> Iterator[Iterator[bytes]]:
    """The odd blocks, as far as a second process gives them. If it fails, the first reads them itself."""
    if len(firsts) < BLOCKS_FOR_A_HELPER or not sys.executable:
        yield iter(())
        return
    numbers = map(str, (run, firsts.start, firsts.stop, firsts.step))
    command = [sys.executable, "-I", "-S", __file__, file, *numbers]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        assert process.stdout is not None
        read = iter(partial(process.stdout.read, len(_EMPTY_BLOCK)), b"")
        yield (block for block in read if len(block) == len(_EMPTY_BLOCK))  # closing the pipe ends it


def _write_odd_blocks(file: str, run: int, start: int, stop: int, rows: int) -> None:
    reader = BlockReader(sqlite3.connect(f"{Path(file).resolve().as_uri()}?mode=ro", uri=True))
    for first in range(start, stop, rows)[1::2]:
        sys.stdout.buffer.write(reader.block(run, first, min(first + rows, stop)))
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    _write_odd_blocks(sys.argv[1], *map(int, sys.argv[2:]))
