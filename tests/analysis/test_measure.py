import math
from dataclasses import replace

import numpy as np
import pytest

from orchestrator.analysis.measure import METHODS, measure
from orchestrator.model.excitation import Prbs, Tabulated, Tones
from tests.analysis.batteries import RANDLES, daq_capture, polled_capture

pytestmark = pytest.mark.filterwarnings("error")
COLUMNS = ("time_s", "voltage_v", "current_a")


def good_captures():
    rng = np.random.default_rng(0)
    return [
        ("prbs", daq_capture(RANDLES, Prbs(4, 8, -4, 0, 4), rng)),
        ("prbs", daq_capture(RANDLES, Prbs(4, 250, -4, 0, 4), rng)),  # the mains lies in its band
        ("prbs", polled_capture(RANDLES, Prbs(4, 1, -4, 4, 3), 45, 0.5, rng, 0.2)),
        ("sine_sweep", polled_capture(RANDLES, Tones((0.1,), (1,)), 60, 0.3, rng, 0.2)),
        ("multitone", polled_capture(RANDLES, Tones((0.1, 0.2, 0.5), (1, -1, 1)), 30, 0.1, rng, 0.2)),
        ("pulse", polled_capture(RANDLES, Tabulated((0, 2, 5), (0, -20, 0)), 15, 0.1, rng)),
        ("two_pulse", polled_capture(RANDLES, Tabulated((0, 2, 4, 6, 8), (0, -20, 0, -20, 0)), 14, 0.1, rng)),
    ]


@pytest.mark.parametrize("kind", METHODS)
def test_no_captures(kind):
    found = measure(kind, [])
    assert (found.spectrum, found.values, found.flags) == (None, {}, ("no_signal",))


@pytest.mark.parametrize(("kind", "capture"), good_captures())
def test_useless_data_is_flagged_and_gives_no_result(kind, capture):
    assert measure(kind, [capture]).flags == (("ri_upper_bound",) if kind == "pulse" else ())
    useless = [
        replace(capture, **{k: getattr(capture, k)[:count] for k in COLUMNS}) for count in (0, 1, 2, 5)
    ]
    for column in COLUMNS:
        for value in (0.0, 12.7, -20.0, math.nan, math.inf, 9.91e37):
            useless.append(replace(capture, **{column: np.full(len(capture.time_s), value)}))
    for each in useless:
        found = measure(kind, [each])
        assert {"no_signal", "cut_short"} & set(found.flags)
        assert found.spectrum is None
        assert set(found.values) <= {"battery_degc"}


@pytest.mark.parametrize(("kind", "capture"), good_captures())
def test_missing_samples_are_flagged(kind, capture):
    voltage = capture.voltage_v.copy()
    voltage[::20] = math.nan
    assert "gaps" in measure(kind, [replace(capture, voltage_v=voltage)]).flags


@pytest.mark.parametrize(("kind", "capture"), good_captures())
def test_random_damage_never_raises_and_never_gives_nan(kind, capture):
    rng = np.random.default_rng(0)
    for _ in range(120):
        columns = {name: getattr(capture, name).copy() for name in COLUMNS}
        for _ in range(rng.integers(1, 4)):
            column = columns[rng.choice(COLUMNS)]
            at = rng.integers(len(column))
            where = np.s_[at : at + rng.choice([1, 10, 10_000])]
            column[where] = rng.choice([0, math.nan, 1e8, -1e12, column[at], rng.normal()]) * rng.choice(
                [1, -1]
            )
        found = measure(kind, [replace(capture, **columns)])
        assert all(map(math.isfinite, found.values.values()))
        if found.spectrum:
            assert np.isfinite(found.spectrum.impedance_ohm).all()
            assert ((found.spectrum.coherence >= 0) & (found.spectrum.coherence <= 1)).all()
        assert found.flags or found.values
