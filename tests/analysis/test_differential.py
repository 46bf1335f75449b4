import numpy as np
import pytest
from pytest import approx

from orchestrator.analysis.capacity import Log
from orchestrator.analysis.differential import curves_by_cycle, differential_curves

# Two plateaus on a slope, each as (volts, width in volts, Ah).
PLATEAUS = [(3.6, 0.03, 1.2), (3.9, 0.04, 0.8)]
VOLTS = np.linspace(3.3, 4.2, 5000)


def stored_ah(volts):
    return 0.5 * volts + sum(ah / (1 + np.exp((at - volts) / width)) for at, width, ah in PLATEAUS)


def dq_dv(volts):
    return 0.5 + sum(
        ah / (4 * width * np.cosh((volts - at) / (2 * width)) ** 2) for at, width, ah in PLATEAUS
    )


def half_cycle(amps, rows=2000):
    charge = np.linspace(stored_ah(3.3), stored_ah(4.2), rows)
    voltage = np.interp(charge, stored_ah(VOLTS), VOLTS)[:: np.sign(amps)]
    return Log((charge - charge[0]) * 3600 / abs(amps), voltage, np.full(rows, float(amps)))


def joined(*logs):
    starts = np.cumsum([0, *(log.time_s[-1] for log in logs)])
    columns = [
        (log.time_s + start, log.voltage_v, log.current_a) for log, start in zip(logs, starts, strict=False)
    ]
    return Log(*np.hstack(columns))


@pytest.mark.parametrize("amps", [1, -2])
def test_both_curves_match_the_closed_form(amps):
    log = half_cycle(amps)
    found = differential_curves(log)
    assert (found.charging, found.current_a) == (amps > 0, abs(amps))
    assert found.dq_dv_ah_per_v == approx(np.sign(amps) * dq_dv(found.voltage_v), rel=0.01)
    volts = np.interp(found.charge_ah, log.time_s * abs(amps) / 3600, log.voltage_v)
    assert found.dv_dq_v_per_ah[3:-3] == approx(np.sign(amps) / dq_dv(volts)[3:-3], rel=0.04)
    assert found.peaks_v == approx([3.6, 3.9], abs=0.003)


def test_a_noisy_meter_with_millivolt_steps_keeps_the_peaks_and_the_area():
    log = half_cycle(1)
    voltage = (log.voltage_v + np.random.default_rng(0).normal(0, 0.001, 2000)).round(3)
    found = differential_curves(Log(log.time_s, voltage, log.current_a))
    assert found.peaks_v == approx([3.6, 3.9], abs=0.006)
    assert found.dq_dv_ah_per_v == approx(dq_dv(found.voltage_v), abs=0.05 * dq_dv(3.6))
    assert found.dq_dv_ah_per_v.sum() * np.diff(found.voltage_v)[0] == approx(stored_ah(4.2) - stored_ah(3.3))


def test_a_constant_voltage_tail_adds_no_peak_and_cycles_are_numbered():
    seconds = np.arange(3000.0)
    tail = Log(seconds, np.full(3000, 4.2), np.exp(-seconds / 1500))
    found = curves_by_cycle(joined(*[half_cycle(1), tail, half_cycle(-2)] * 2))
    assert [(number, each.charging) for number, each in found] == [
        (1, True),
        (1, False),
        (2, True),
        (2, False),
    ]
    assert found[2][1].dq_dv_ah_per_v == approx(dq_dv(found[2][1].voltage_v), rel=0.01)


def test_without_a_constant_current_or_enough_rows_there_is_no_curve():
    log = half_cycle(-1)
    drive = np.random.default_rng(0).choice([-0.5, -1, -3], 2000)
    assert differential_curves(Log(log.time_s, log.voltage_v, drive)) is None
    assert differential_curves(Log(log.time_s, log.voltage_v, 0 * drive)) is None
    assert differential_curves(Log(log.time_s, np.full(2000, 3.7), log.current_a)) is None
    assert differential_curves(half_cycle(-1, rows=10)) is None
