from dataclasses import replace

import numpy as np
import pytest

from orchestrator.analysis.measure import measure
from orchestrator.model.excitation import Tabulated
from tests.analysis.batteries import AGING, RANDLES, polled_capture, response

PULSE = Tabulated((0, 2, 12), (0, -20, 0))
TWO = Tabulated((0, 2, 7, 17, 22), (0, -10, 0, -20, 0))


def pulsed(circuit, shape=PULSE, duration_s=42, jitter=0.0):
    return polled_capture(circuit, shape, duration_s, 0.1, np.random.default_rng(0), jitter, noise_v=3e-4)


@pytest.mark.parametrize("jitter", [0, 0.4])
@pytest.mark.parametrize("cs_f", [8, 20, 200, 800])
def test_a_pulse_gives_the_randles_circuit(cs_f, jitter):
    found = measure("pulse", [pulsed(RANDLES | {"Cs": cs_f}, jitter=jitter)])
    measured = [found.values[name] for name in ("ri_ohm", "rt_ohm", "cs_f")]
    assert measured == pytest.approx([RANDLES["Ri"], RANDLES["Rt"], cs_f], rel=0.05)
    assert (found.mode, found.spectrum, found.flags) == ("pulse", None, ("ri_upper_bound",))


def test_a_recovery_quicker_than_the_polls_is_not_split():
    found = measure("pulse", [pulsed(RANDLES | {"Cs": 0.5})])
    assert found.flags == ("unresolved",)
    assert found.values["ri_ohm"] == pytest.approx(RANDLES["Ri"] + RANDLES["Rt"], rel=0.01)
    assert "cs_f" not in found.values


@pytest.mark.parametrize("circuit", AGING[:8])
def test_a_quick_recovery_beside_a_slow_one_is_flagged_and_only_the_sum_is_right(circuit):
    found = measure("pulse", [pulsed(circuit)])
    assert found.flags in {("unresolved",), ("ri_upper_bound",)}
    assert found.values["ri_ohm"] > 1.3 * circuit["Ri"]
    total = found.values["ri_ohm"] + found.values["rt_ohm"]
    assert total == pytest.approx(circuit["Ri"] + circuit["Rt"], rel=0.02)


def test_an_ammeter_that_lags_does_not_hide_the_step():
    capture = pulsed(RANDLES | {"Cs": 200})
    found = measure("pulse", [replace(capture, current_a=np.roll(capture.current_a, 7))])
    assert found.values["ri_ohm"] == pytest.approx(RANDLES["Ri"], rel=0.05)


def test_two_pulses_give_the_voltage_under_the_second_and_five_seconds_later():
    circuit = RANDLES | {"Cs": 300}
    edges, levels = np.array(TWO.times_s, dtype=float), np.array(TWO.currents_a, dtype=float)
    v1, v2 = 12.8 + response(circuit, edges, levels, np.array([22 - 1e-9, 27]))
    found = measure("two_pulse", [pulsed(circuit, TWO, 27)])
    assert found.values == pytest.approx(
        {"v1_v": v1, "v2_v": v2, "difference_v": v2 - v1, "battery_degc": 21}, abs=1e-3
    )
    assert found.flags == ()


@pytest.mark.parametrize(("duration_s", "names"), [(12, set()), (25, {"v1_v"})])
def test_two_pulses_cut_short(duration_s, names):
    found = measure("two_pulse", [pulsed(RANDLES, TWO, duration_s)])
    assert (set(found.values) - {"battery_degc"}, found.flags) == (names, ("cut_short",))


def test_a_weak_pulse_is_flagged_and_measured_from_what_flowed():
    found = measure("pulse", [replace(pulsed(RANDLES), shape=Tabulated(PULSE.times_s, (0, -30, 0)))])
    assert found.flags == ("clipped", "ri_upper_bound")
    assert found.values["rt_ohm"] == pytest.approx(RANDLES["Rt"], rel=0.03)
