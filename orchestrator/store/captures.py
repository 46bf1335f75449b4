"""Raw captures, compressed without loss."""

import zlib
from typing import Any

import numpy as np
from sqlalchemy import Connection, select

from orchestrator.errors import Failure
from orchestrator.model.excitation import Capture, shape_from_json, shape_to_json
from orchestrator.store.tables import captures

ARRAYS = ("time_s", "voltage_v", "current_a", "battery_degc")


def capture_row(capture: Capture) -> dict[str, Any]:
    """The data is zlib over the header's `arrays`, one after another, as little-endian doubles."""
    names = [name for name in ARRAYS if getattr(capture, name) is not None]
    header = {
        "shape": shape_to_json(capture.shape),
        "arrays": names,
        "skew_s": float(capture.skew_s),
        "overrange": bool(capture.overrange),
    }
    values = np.array([getattr(capture, name) for name in names], dtype="<f8")
    return {"header": header, "data": zlib.compress(values.tobytes(), 1)}


def read_captures(connection: Connection, run: int, step: int) -> list[Capture]:
    query = select(captures).where(captures.c.run == run, captures.c.step == step).order_by(captures.c.id)
    try:
        return [_capture(row.header, row.data) for row in connection.execute(query)]
    except (zlib.error, ValueError) as error:
        raise Failure(f"a capture of step {step} is damaged: {error}") from None


def _capture(header: dict[str, Any], data: bytes) -> Capture:
    values = np.frombuffer(zlib.decompress(data), dtype="<f8").reshape(len(header["arrays"]), -1)
    arrays = dict(zip(header["arrays"], values, strict=True))
    return Capture(
        shape_from_json(header["shape"]), skew_s=header["skew_s"], overrange=header["overrange"], **arrays
    )
