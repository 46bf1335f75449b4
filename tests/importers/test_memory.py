import tracemalloc

import numpy as np
import pytest

from orchestrator.importers.answers.capacity import capacity
from orchestrator.importers.source import Hints


def write_cycles(path, rows):
    """Cycles of 1 Ah, with a row every second."""
    time = np.arange(rows)
    phase = time % 7200 / 3600
    columns = [time, 3 + np.minimum(phase, 2 - phase), np.where(phase < 1, 1, -1)]
    np.savetxt(path, np.column_stack(columns), "%.3f,%.6f,%.6f", header="time_s,voltage_v,current_a")


def peak_bytes(path):
    tracemalloc.start()
    try:
        assert capacity(path, Hints(), None).data["discharges"][0]["capacity_ah"] == pytest.approx(
            1, rel=1e-3
        )
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_small_log_reserves_little(tmp_path):
    write_cycles(tmp_path / "log.csv", 7300)
    assert peak_bytes(tmp_path / "log.csv") < 10 * 2**20


@pytest.mark.slow
def test_a_long_log_takes_under_three_times_its_size(tmp_path):
    write_cycles(tmp_path / "log.csv", 210_000)
    assert peak_bytes(tmp_path / "log.csv") < 3 * (tmp_path / "log.csv").stat().st_size
