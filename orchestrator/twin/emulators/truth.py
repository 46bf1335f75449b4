"""A CSV log of what each simulated battery really saw."""

import csv
import time
from collections.abc import Iterable
from pathlib import Path

from orchestrator.errors import BadInput
from orchestrator.twin.emulators.wiring import EmulatedWiring

COLUMNS = "world_s unix_s channel voltage_v current_a battery_degc charge_ah discharge_ah live"


class Truth:
    def __init__(self, path: Path, wiring: EmulatedWiring) -> None:
        self._wiring = wiring
        try:
            self._file = path.open("w", encoding="utf-8", newline="")
        except OSError as error:
            raise BadInput(
                f"cannot write {path}: {error.strerror}; name a file in a folder of yours"
            ) from None
        self._rows = csv.writer(self._file, lineterminator="\n")
        self._rows.writerow(COLUMNS.split())

    def write(self, channels: Iterable[str]) -> None:
        times = f"{self._wiring.world.now_s:.6f}", f"{time.time():.6f}"
        for channel in channels:
            cell, live = self._wiring.cells[channel], "+".join(sorted(self._wiring.live(channel)))
            values = cell.voltage_v, cell.current_a, cell.degc, cell.charged_ah, cell.discharged_ah
            self._rows.writerow([*times, channel, *(f"{value:.7f}" for value in values), live])
        self._file.flush()

    def close(self) -> None:
        self._file.close()
