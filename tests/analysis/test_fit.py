import math

import numpy as np
import pytest

from orchestrator.analysis.fit import fit, impedance
from orchestrator.analysis.measure import measure
from orchestrator.analysis.spectrum import Spectrum
from orchestrator.errors import BadInput
from tests.analysis.batteries import AGING, BAND_HZ, RANDLES, THREE_MODES, daq_step, noisy, true_impedance

COIN = "L0-R0-p(R1,CPE1)-p(R2,CPE2)-W1", [5e-7, 0.35, 0.35, 0.03, 0.6, 0.3, 0.03, 0.9, 0.1]
REAL = [
    ("Circuit1_EIS_1.z", "R0-p(R1,C1)", [100, 400, 1e-5]),
    ("Circuit2_EIS_1.z", "R0-p(R1,C1)", [100, 400, 1e-5]),
    ("exampleData.csv", "R0-p(R1,C1)-p(R2-Wo1,C2)", [0.01, 0.01, 100, 0.01, 0.05, 100, 1]),
    ("exampleData.csv", "R0-p(R1,C1)-p(R2,C2)-Wo1", [0.01, 0.005, 0.1, 0.005, 0.1, 0.001, 200]),
    ("exampleData.csv", "R0-p(R1,C1)-p(R2,C2)-W1", [0.01, 0.005, 0.1, 0.005, 1, 0.001]),
    ("exampleData.csv", "R0-p(R1-W1,C1)", [0.01, 0.005, 0.001, 0.1]),
    *((f"coin-25C01-cycle{cycle}.csv", *COIN) for cycle in ("001", "100", "200")),
]


def real_spectrum(shared, name):
    lines = (shared / "data/impedance" / name).read_text().splitlines()
    if name.endswith(".z"):
        rows = np.loadtxt(lines[lines.index("End Comments") + 1 :], usecols=(0, 4, 5))
    else:
        rows = np.loadtxt(lines, delimiter=",", skiprows=int(name.startswith("coin")))
    rows = rows[rows[:, 2] < 0] if name == "exampleData.csv" else rows
    return Spectrum(rows[:, 0], rows[:, 1] + 1j * rows[:, 2], np.ones(len(rows)))


def held(values):
    return {name: values[name] for name in ("Rd", "Cb")}


def fitted(values, circuit, seed, hold=True):
    spectrum = noisy(true_impedance(values, BAND_HZ), np.random.default_rng(seed))
    return fit(spectrum, circuit, held(values) if hold else {})


def assert_right_or_undetermined(found, values):
    assert found.residual < 0.0052  # the noise alone is 0.0042
    assert found.determined == pytest.approx({name: values[name] for name in found.determined}, rel=0.05)


@pytest.mark.parametrize("hold", [True, False])
@pytest.mark.parametrize("group", range(20))
def test_the_aging_table_comes_back_within_five_per_cent_or_undetermined(group, hold):
    for seed in range(5):
        found = fitted(AGING[group], "inner-branch", 100 * group + seed, hold)
        assert_right_or_undetermined(found, AGING[group])
        assert set(found.determined) >= ({"Ri", "Rt", "Cs", "Rx1", "Cx1"} if group < 11 else {"Ri"})


@pytest.mark.parametrize("hold", [True, False])
@pytest.mark.parametrize("values", THREE_MODES)
def test_the_parallel_branch_is_never_reported_as_its_twin(values, hold):
    for seed in range(5):
        assert_right_or_undetermined(fitted(values, "parallel-branch", seed, hold), values)


def test_the_parallel_branch_is_the_slower_one():
    assert len(fitted(THREE_MODES[3], "parallel-branch", 0).determined) == 7


def test_the_leak_and_the_bulk_are_undetermined_unless_the_band_reaches_them():
    assert set(fitted(RANDLES, "randles", 0, hold=False).determined) == {"Ri", "Rt", "Cs"}
    two_arcs = RANDLES | {"Rd": 0.02, "Cb": 300.0}
    assert fitted(two_arcs, "randles", 0, hold=False).determined == pytest.approx(two_arcs, rel=0.05)


def test_standard_errors_are_the_scatter_of_repeated_fits():
    fits = [fitted(AGING[0], "inner-branch", seed).parameters for seed in range(100)]
    for name in ("Ri", "Rt", "Cs", "Rx1", "Cx1"):
        scatter = np.std([each[name].value for each in fits])
        assert np.mean([each[name].stderr for each in fits]) == pytest.approx(scatter, rel=0.25)
    assert (fits[0]["Cb"].value, fits[0]["Cb"].stderr) == (AGING[0]["Cb"], 0)


def test_from_captures_to_parameters():
    spectrum = measure("prbs", daq_step(AGING[8], "bipolar", np.random.default_rng(0))).spectrum
    assert fit(spectrum, "inner-branch", held(AGING[8])).determined == pytest.approx(AGING[8], rel=0.02)


def test_like_parts_come_out_fastest_first():
    circuit = "R0-p(R1,C1)-p(C2,R2)-p(R3,C3)"
    values = {"R0": 1, "R1": 2, "C1": 1e-3, "R2": 1, "C2": 0.1, "R3": 3, "C3": 2}
    for seed in range(5):
        spectrum = noisy(impedance(circuit, values, BAND_HZ), np.random.default_rng(seed))
        assert fit(spectrum, circuit).determined == pytest.approx(values, rel=0.05)


def test_parameters_that_only_matter_together_are_undetermined():
    values = {"R0": 1, "R1": 2, "R2": 3, "C2": 0.1}
    found = fit(
        noisy(impedance("R0-R1-p(R2,C2)", values, BAND_HZ), np.random.default_rng(0)), "R0-R1-p(R2,C2)"
    )
    assert set(found.determined) == {"R2", "C2"}
    assert found.values["R0"] + found.values["R1"] == pytest.approx(3, rel=0.01)


def test_two_exact_solutions_of_a_users_circuit_are_undetermined():
    circuit, values = "p(R0-p(R1,C1),R2-C2)", {"R0": 0.006, "R1": 0.012, "C1": 6, "R2": 0.009, "C2": 60}
    for seed in range(5):
        found = fit(noisy(impedance(circuit, values, BAND_HZ), np.random.default_rng(seed)), circuit)
        assert_right_or_undetermined(found, values)


@pytest.mark.parametrize("scale", [1e-3, 1e9])
def test_neither_size_nor_length_nor_order_matters(scale):
    values = {
        "R0": scale,
        "R1": 5 * scale,
        "CPE1_0": 1e-3 / scale,
        "CPE1_1": 0.8,
        "Ws1_0": 4 * scale,
        "Ws1_1": 10,
    }
    circuit, frequency = "R0-p(R1,CPE1)-Ws1", np.geomspace(1e5, 1e-3, 3000)
    exact = impedance(circuit, values, frequency)
    exact[[5, 6]] = math.nan, 0
    assert fit(Spectrum(frequency, exact, frequency * 0), circuit).determined == pytest.approx(
        values, rel=1e-6
    )


@pytest.mark.parametrize(("name", "circuit", "guess"), REAL)
def test_real_spectra_fit_no_worse_than_with_impedance_py(shared, name, circuit, guess):
    from impedance.models.circuits import CustomCircuit

    spectrum = real_spectrum(shared, name)
    frequency, measured = spectrum.frequency_hz, spectrum.impedance_ohm
    theirs = CustomCircuit(circuit, initial_guess=guess).fit(frequency, measured, weight_by_modulus=True)
    residual = math.sqrt(np.mean(abs(theirs.predict(frequency) / measured - 1) ** 2))
    assert fit(spectrum, circuit).residual <= residual * (1 + 1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("circuit", ["randles", "parallel-branch", "inner-branch", "R0", "L0-p(R1-Wo1,CPE1)"])
def test_nonsense_gives_a_large_residual_and_finite_numbers(circuit):
    rng = np.random.default_rng(0)
    for z in (
        rng.normal(size=48) + 1j * rng.normal(size=48),
        np.full(48, -1 + 0j),
        10 ** rng.uniform(-9, 9, 48),
    ):
        found = fit(Spectrum(BAND_HZ, z, np.ones(48)), circuit)
        assert 0.5 < found.residual < math.inf
        assert not found.determined
        assert all(math.isfinite(each.value + each.stderr) for each in found.parameters.values())


def test_what_can_be_held():
    spectrum = noisy(true_impedance(RANDLES, BAND_HZ), np.random.default_rng(0))
    assert fit(spectrum, "randles", RANDLES).residual == pytest.approx(0.0042, rel=0.2)
    assert list(fit(spectrum, "R0-p(R1,C1)", held(RANDLES)).parameters) == ["R0", "R1", "C1"]
    with pytest.raises(BadInput, match="parameters are Ri, Rt"):
        fit(spectrum, "randles", {"R0": 1})
    with pytest.raises(BadInput, match="positive"):
        fit(spectrum, "randles", {"Cb": math.nan})


def test_too_few_points_are_refused():
    with pytest.raises(BadInput, match="takes 3 frequencies or more; the spectrum has 2"):
        fit(Spectrum(BAND_HZ[:2], np.ones(2, dtype=complex), np.ones(2)), "randles")
