import math
from dataclasses import asdict, replace

import numpy as np
import pytest
from pytest import approx

from orchestrator.analysis.capacity import Log
from orchestrator.analysis.ceraolo import Parameters, discharge_of, relative_error
from orchestrator.analysis.ceraolo_fit import identify
from orchestrator.errors import BadInput
from orchestrator.importers.logs import read_log
from orchestrator.importers.source import Hints

GUO = {"kc": 1.18, "i0_a": 1e6, "reference_a": 1.0}
TRUE = Parameters(1.339, 2.1465, 0.001109, 2.9895, 0.01038, 0.12196, 210.52, 17.565, **GUO)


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
    found = identify([simulated(0.8, noise_v=0.002)], fixed=GUO)
    assert asdict(found.parameters) == approx(asdict(TRUE), rel=0.05)
    assert (found.undetermined, found.assumed) == ((), ())
    assert relative_error(found.parameters, simulated(0.5)) < 0.0005


def test_a_log_without_a_recovery_leaves_its_lag_undetermined():
    whole = simulated(0.8, noise_v=0.002)
    loaded = whole.rows(np.flatnonzero(whole.current_a)[::10])
    assert {"tau2_s", "r00_ohm"} <= set(identify([loaded], fixed=GUO).undetermined)


def sparse(discharge):
    return discharge.rows(np.arange(0, len(discharge.time_s), 10))


@pytest.mark.parametrize("free", [("c0_ah", "r00_ohm", "r10_ohm"), ("a0",), ()])
def test_an_aged_battery_is_fitted_with_the_other_parameters_held(free):
    changes = {"c0_ah": 1.0, "r00_ohm": 0.02, "r10_ohm": 0.15, "a0": 5.0}
    aged = replace(TRUE, **{name: changes[name] for name in free})
    fixed = {name: value for name, value in asdict(TRUE).items() if name not in free}
    found = asdict(identify([simulated(0.8, p=aged)], fixed=fixed).parameters)
    assert found == approx(asdict(aged), rel=0.02)
    assert found.items() >= fixed.items()


@pytest.mark.slow
def test_two_currents_replace_what_one_must_assume():
    logs = [sparse(simulated(amps, noise_v=0.002)) for amps in (0.3, 0.8, 1.1)]
    assert identify(logs[:1]).assumed == ("kc", "i0_a")
    found = identify(logs[:2])
    assert (found.assumed, found.parameters.kc) == ((), approx(1.18, abs=0.02))
    assert relative_error(found.parameters, logs[2]) < 0.005


@pytest.mark.slow
def test_the_same_seed_gives_the_same_answer():
    logs = [sparse(simulated(0.8, noise_v=0.002))]
    assert identify(logs, 3, GUO) == identify(logs, 3, GUO)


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


CURRENTS = (3.0, 2.5, 1.0, 0.5)


@pytest.mark.parametrize("amps", CURRENTS)
def test_the_rests_are_kept_although_the_ammeter_shows_30_milliamps(shared, amps):
    resting = real(shared, amps).current_a == 0
    assert resting[:5].all()
    assert resting[-5:].all()


@pytest.mark.slow
def test_one_real_discharge_predicts_the_other_currents(shared):
    logs = [real(shared, amps) for amps in CURRENTS]
    models = [identify([each]).parameters for each in logs]
    errors = np.array([[relative_error(model, each) for each in logs] for model in models])
    assert errors.diagonal().max() < 0.002
    assert np.median(errors[~np.eye(4, dtype=bool)]) < 0.01
    assert errors.max() < 0.04


@pytest.mark.slow
def test_two_real_discharges_predict_those_between(shared):
    found = identify([real(shared, 3.0), real(shared, 0.5)]).parameters
    assert max(relative_error(found, real(shared, amps)) for amps in (2.5, 1.0)) < 0.01
