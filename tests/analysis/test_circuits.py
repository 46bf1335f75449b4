import random

import numpy as np
import pytest

from orchestrator.analysis.circuits import bulk_capacitance, evaluate, impedance, parse
from orchestrator.errors import BadInput
from tests.analysis.batteries import AGING, BAND_HZ, RANDLES, THREE_MODES, true_impedance

EVERYTHING = "L0-R_0-p(R1-Wo1,CPE1)-p(R2-W2,C2,p(R3,C3)-Ws3)"
VALUES = [1e-7, 0.01, 0.02, 0.05, 30, 2, 0.8, 0.01, 0.003, 5, 0.004, 40, 0.02, 3]


@pytest.mark.parametrize(
    ("name", "values"),
    [("randles", RANDLES), ("parallel-branch", THREE_MODES[0]), (" Inner_Branch", AGING[0])],
)
def test_the_published_circuits(name, values):
    assert set(parse(name).parameters) == set(values)
    assert impedance(name, values, BAND_HZ) == pytest.approx(true_impedance(values, BAND_HZ), rel=1e-9)


@pytest.mark.filterwarnings("ignore:Simulating circuit")
def test_names_and_impedance_agree_with_impedance_py():
    from impedance.models.circuits import CustomCircuit

    theirs, names = CustomCircuit(EVERYTHING, initial_guess=VALUES), parse(EVERYTHING).parameters
    assert list(names) == theirs.get_param_names()[0]
    ours = impedance(EVERYTHING, dict(zip(names, VALUES, strict=True)), BAND_HZ)
    assert ours == pytest.approx(theirs.predict(BAND_HZ), rel=1e-9)


def test_derivatives_agree_with_finite_differences():
    circuit, s = parse(EVERYTHING), 2j * np.pi * BAND_HZ
    _, derivatives = evaluate(circuit, iter(np.array(VALUES)), s, slopes=True)
    for nudge, derivative in zip(1e-6 * np.eye(len(VALUES)), derivatives, strict=True):
        up, down = (evaluate(circuit, iter(VALUES * np.exp(way * nudge)), s, False)[0] for way in (1, -1))
        assert (up - down) / 2e-6 == pytest.approx(derivative + 0 * s, abs=1e-10)


def test_spaces_case_and_missing_numbers_are_accepted():
    assert parse(" l - r0 - P ( r1 , cpe1 ) - wo").parameters == (
        "L",
        "R0",
        "R1",
        "CPE1_0",
        "CPE1_1",
        "Wo_0",
        "Wo_1",
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "missing at the end"),
        ("R0-", "missing at the end"),
        ("randels", "'randels' is not an element"),
        ("R0-Q1", "'Q1' is not an element"),
        ("R0-p(R1,C1", r"a '\)' is missing"),
        ("R0-p(R1,C1))", "where '-' or the end belongs"),
        ("R0+C1", "'\\+' stands where"),
        ("p(R1)", "two or more"),
        ("p(R1 C1)", "'C1' stands where"),
        ("R1-p(r1,C1)", "R1 appears twice"),
        ("print(1)", "'print' is not an element"),
        ("p(" * 200, "nested more than 8"),
        ("R0-" * 100_000, "longer than 500"),
        ("-".join(f"R{n}" for n in range(25)), "more than 24"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_circuit_is_refused_with_its_cause(text, cause):
    with pytest.raises(BadInput, match=cause):
        parse(text)


def test_random_text_is_a_circuit_or_a_message():
    rng, accepted = random.Random(0), 0
    for _ in range(3000):
        text = "".join(
            rng.choices(["p(", ")", ",", "-", "R1", "C2", "CPE", "W", " ", "Ω", "("], k=rng.randint(0, 7))
        )
        try:
            accepted += bool(parse(text).parameters)
        except BadInput as error:
            assert "R0-p(R1,C1)" in str(error)
    assert accepted > 50


def test_drawing_needs_every_value():
    with pytest.raises(BadInput, match="needs a value for C1"):
        impedance("R0-C1", {"R0": 1}, BAND_HZ)


def test_bulk_capacitance_of_the_published_example():
    assert bulk_capacitance(259_992 / 3600, 12.846, 10.5) == pytest.approx(121_960, rel=1e-4)
    with pytest.raises(BadInput, match="above the end voltage"):
        bulk_capacitance(65, 10.5, 10.5)
