import math
from dataclasses import asdict

import numpy as np
import pytest
from pytest import approx

from orchestrator.analysis.capacity import Log
from orchestrator.analysis.ceraolo import Parameters, discharge_of, identify, relative_error
from orchestrator.errors import BadInput
from orchestrator.importers.logs import read_log
from orchestrator.importers.source import Hints

TRUE = Parameters(1.339, 2.1465, 0.001109, 2.9895, 0.01038, 0.12196, 210.52, 17.565)


def simulated(amps, noise_v=0.0, p=TRUE, degc=22.0):
    """Rest, discharge to 10.5 V and recovery, stepped a second at a time apart from the model's own code."""

    def capacity(current):
        return 1.18 * p.c0_ah * (1 + degc / 40) ** 1.29 / (1 + 0.18 * (current / (p.c0_ah / 10)) ** 1.2)

    rows, taken, v1, ended = [], 0.0, 0.0, math.inf
    while (time := len(rows)) < ended + 300:
        current = amps if 60 <= time <= ended else 0.0
        taken += current / 3600
        target = -current * p.r10_ohm * math.log(1 - taken / capacity(amps))
        v1 += (target - v1) * (1 - math.exp(-1 / (p.tau1_s if current else p.tau2_s)))
        used = taken / capacity(0)
        volts = 6 * (
            p.em0_v - p.ke_v_per_k * (273 + degc) * used - current * p.r00_ohm * (1 + p.a0 * used) - v1
        )
        ended = min(ended, time) if volts < 10.5 else ended
        rows.append((time, volts, -current))
    time, voltage, current = np.array(rows).T
    voltage = voltage + np.random.default_rng(0).normal(0, noise_v, len(time))
    return discharge_of(Log(time, voltage, current), 6, degc)


def test_known_parameters_come_back_and_predict_another_current():
    found = identify([simulated(0.8, noise_v=0.002)])
    assert asdict(found.parameters) == approx(asdict(TRUE), rel=0.05)
    assert found.undetermined == ()
    assert relative_error(found.parameters, simulated(0.5)) < 0.0005


def test_a_log_without_a_recovery_leaves_its_lag_undetermined():
    whole = simulated(0.8, noise_v=0.002)
    loaded = whole.rows(np.flatnonzero(whole.current_a)[::10])
    assert {"tau2_s", "r00_ohm"} <= set(identify([loaded]).undetermined)


@pytest.mark.slow
def test_the_same_seed_gives_the_same_answer():
    whole = simulated(0.8, noise_v=0.002)
    sparse = [whole.rows(np.arange(0, len(whole.time_s), 40))]
    assert identify(sparse, seed=3) == identify(sparse, seed=3)


@pytest.mark.parametrize(
    ("volts", "amps", "rows", "words"),
    [(12, 1, 50, "no discharge"), (12, -1, 10, "fewer than 20"), (3.7, -1, 50, "lead-acid")],
)
def test_logs_that_the_model_cannot_describe_are_refused(volts, amps, rows, words):
    with pytest.raises(BadInput, match=words):
        discharge_of(Log(np.arange(float(rows)), np.full(rows, volts), np.full(rows, amps)), 6, 25)


def real(shared, amps):
    log, _ = read_log(shared / f"data/lead-acid/discharge-{amps}A.csv", Hints(), temperature=True)
    return discharge_of(log, 6, 25)


@pytest.mark.slow
@pytest.mark.parametrize("amps", [3.0, 2.5, 1.0, 0.5])
def test_a_real_discharge_is_fitted_to_a_fifth_of_a_percent(shared, amps):
    discharge = real(shared, amps)
    assert relative_error(identify([discharge]).parameters, discharge) < 0.002


@pytest.mark.slow
def test_two_real_discharges_predict_those_between(shared):
    found = identify([real(shared, 3.0), real(shared, 0.5)]).parameters
    assert max(relative_error(found, real(shared, amps)) for amps in (2.5, 1.0)) < 0.01
