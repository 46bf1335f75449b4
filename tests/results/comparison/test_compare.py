import json
import math

import pandas as pd
import pytest
from typer.testing import CliRunner

from orchestrator import api
from orchestrator.cli.app import app
from orchestrator.errors import BadInput
from orchestrator.results.comparison.arrhenius import GAS_CONSTANT, activation_energy, common_loss, fade_curve
from orchestrator.results.health.step_analysis import analyse_pending
from tests.analysis.batteries import AGING
from tests.results.health.test_step_analysis import prbs
from tests.results.made_up import MadeUp


def factor(degc):
    """For 50 kJ/mol, beside 25 °C."""
    return math.exp(50 / GAS_CONSTANT * (1 / 298.15 - 1 / (degc + 273.15)))


def cycled(db, degc, loss=0.004, amps=65.0, power=1.0, groups=5, **more):
    """Checked at 20 °C before the first cycle and after every third."""
    run = MadeUp(db, **more)
    for group in range(groups):
        for cycle in range(1, 4) if group else ():
            place = {"degc": degc, "counters": {"group": group, "cycle": cycle}}
            run.charge(31, **place)
            run.discharge(30, amps, **place)
        run.charge(70, counters={"group": group})
        run.check(65 * (1 - loss * (factor(degc) * 3 * group) ** power), counters={"group": group})
    return run


@pytest.fixture(scope="module")
def db(tmp_path_factory):
    db = tmp_path_factory.mktemp("compare") / "runs.db"
    for run in (
        cycled(db, 25, 0.003),
        cycled(db, 25, 0.005, groups=6),
        cycled(db, 45, math.sqrt(0.003 * 0.005)),
    ):
        prbs(run, AGING[0])
        analyse_pending(run.engine, run.id)
    cycled(db, 45, amps=130.0)
    cycled(db, 25, simulated=True)
    return db


def table(runs, db, name):
    return pd.DataFrame(api.compare(runs, db).table(name))


def test_like_runs_get_a_mean_and_a_spread(db):
    assert list(table(range(1, 6), db, "runs").condition) == [1, 1, 2, 3, 4]
    means = table([1, 2], db, "means")
    assert list(means.age) == [0, 3, 6, 9, 12]  # as far as both went
    assert list(means.retention_mean) == pytest.approx(1 - 0.004 * means.age)
    assert list(means.retention_sd) == pytest.approx(0.001 * math.sqrt(2) * means.age)


def test_the_activation_energy_is_of_runs_that_differ_in_temperature_alone(db):
    found = table(range(1, 6), db, "acceleration")
    assert (list(found.condition), list(found.temperature_degc)) == ([1, 2], [25, 45])
    assert list(found.acceleration_factor) == pytest.approx([1, factor(45)])
    assert list(found.activation_energy_kj_per_mol) == pytest.approx([50, 50])
    assert table([1, 4], db, "acceleration").empty


def test_a_fade_with_the_root_of_time_gives_the_same_energy(tmp_path):
    for degc in (25, 35, 45):
        cycled(tmp_path / "runs.db", degc, 0.01, power=0.5)
    found = table([1, 2, 3], tmp_path / "runs.db", "acceleration")
    assert found.activation_energy_kj_per_mol[0] == pytest.approx(50, rel=0.03)


def test_storage_is_compared_by_days(tmp_path):
    for degc in (25, 45):
        run = MadeUp(tmp_path / "runs.db")
        for month in range(4):
            if month:
                run.charge(70)
                run.step("rest", hours=720, degc=degc)
            run.charge(70)
            run.check(65 * (1 - 0.004 * factor(degc) * month))
    hot = table([1, 2], tmp_path / "runs.db", "acceleration").iloc[1]
    assert (hot.age_unit, hot.activation_energy_kj_per_mol) == ("days", pytest.approx(50))


def test_real_cells_that_fade_fastest_when_cool_have_no_activation_energy(shared):
    cells, capacities = (
        pd.read_csv(shared / f"data/fade-population/{name}.csv") for name in ("cells", "capacities")
    )
    cells["degc"] = cells.source_file.str.extract(r"NCA_battery/CY(\d+)-05_1-").astype(float)
    cells = cells[(cells.group == "NCA") & cells.degc.notna()]
    own = [capacities[capacities.cell == name] for name in cells.cell]
    curves = [fade_curve(list(each.cycle), list(each.capacity_ah)) for each in own]
    ages = [each.age_at(0.2) for each in curves]
    assert (len(curves), common_loss(curves)) == (35, 0.2)
    assert abs(ages / cells.end_of_life_cycle - 1).median() < 0.01
    assert activation_energy(list(cells.degc), ages) == (None, None)


def test_it_says_when_it_is_too_early(tmp_path):
    for degc in (25, 45):
        cycled(tmp_path / "runs.db", degc, 1e-4, groups=2)
    MadeUp(tmp_path / "runs.db")  # has not begun
    found = api.compare([1, 2, 3], tmp_path / "runs.db")
    assert "too early for an activation energy" in found.findings[0]
    assert "too few valid capacities" in found.findings[-1]


def test_the_command_writes_a_report_and_gives_the_same_tables(db, tmp_path):
    file = tmp_path / "out.html"
    arguments = ["compare", "1", "2", "3", "5", "--db", str(db)]
    said = CliRunner().invoke(app, [*arguments, "-o", str(file)], catch_exceptions=False).stdout
    assert "The activation energy is 50.0" in said and "simulated" in said
    page = file.read_text()
    assert all(each in page for each in ("SIMULATED DATA", "mean ± standard deviation", "1000 K / T"))
    tables = json.loads(CliRunner().invoke(app, [*arguments, "--json"], catch_exceptions=False).stdout)
    assert [each["retention"] for each in tables["fade"]] == list(table([1, 2, 3, 5], db, "fade").retention)


@pytest.mark.parametrize(
    ("runs", "why"), [([1, "1"], "two different runs"), ([1, 99], "there is no run '99'")]
)
def test_mistakes(db, runs, why):
    with pytest.raises(BadInput, match=why):
        api.compare(runs, db)
