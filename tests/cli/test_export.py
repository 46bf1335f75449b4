import csv
import io
import json
import shutil
import sqlite3
import subprocess
from contextlib import closing
from statistics import median

import pandas as pd
import pytest
from typer.testing import CliRunner

from orchestrator.cli.app import app
from orchestrator.errors import BadInput
from orchestrator.results.export.tables import TABLES
from tests.support import started


@pytest.fixture
def command(quickstart_db):
    def command(*arguments, db=quickstart_db):
        return CliRunner().invoke(app, [*map(str, arguments), "--db", str(db)], catch_exceptions=False)

    return command


def test_csv_goes_to_standard_output(command):
    checks = list(csv.DictReader(io.StringIO(command("export", "last", "capacity").stdout)))
    assert [(each["group"], each["simulated"]) for each in checks] == [("1", "true"), ("2", "true")]
    assert 0.8 < float(checks[1]["soh"]) < float(checks[0]["soh"]) < 1.1


def test_the_help_names_every_table(command):
    shown = command("export", "--help").stdout
    assert [name for name in TABLES if name not in shown] == []


def test_bdf_of_a_rehearsal_counts_the_same_charge_as_its_steps(command):
    data = pd.read_csv(io.StringIO(command("export", "quickstart", "samples", "--format", "BDF").stdout))
    steps = pd.read_csv(io.StringIO(command("export", "1", "steps").stdout))
    assert data["Discharging Capacity / Ah"].iloc[-1] == pytest.approx(steps.discharge_ah.sum())
    assert set(data["Step Count / 1"].diff().dropna()) == {0, 1}
    for name in data.filter(regex="Time|Count|Capacity|Energy"):
        assert data[name].is_monotonic_increasing, name


@pytest.mark.parametrize("name", ["run.tvi", "run.bdf.csv", "run.csv"])
def test_exported_samples_read_back_to_the_same_capacity(command, tmp_path, name):
    written = command("export", "last", "samples", "-o", tmp_path / name)
    assert ("simulated" in written.stderr) == name.endswith(".tvi")
    read = CliRunner().invoke(
        app, ["analyze", "capacity", str(tmp_path / name), "--json"], catch_exceptions=False
    )
    check_ah = pd.read_csv(io.StringIO(command("export", "last", "capacity").stdout)).capacity_ah[0]
    assert json.loads(read.stdout)["discharges"][2]["capacity_ah"] == pytest.approx(check_ah, rel=0.005)


def test_a_closed_pipe_ends_quietly(quickstart_db):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with started("export", "last", "captures", "--db", quickstart_db, **pipes) as process:
        assert process.stdout.readline().startswith("step,")
        process.stdout.close()
        assert (process.stderr.read(), process.wait() in (0, 1)) == ("", True)


def test_an_unknown_run_is_bad_input(command):
    with pytest.raises(BadInput, match="the latest are 1"):
        command("export", "7", "steps")


def test_analyze_run(command):
    shown = command("analyze", "run", "last").stdout
    assert all(part in shown for part in ("simulated", "soc85, bipolar", "Cannot tell yet"))
    found = json.loads(command("analyze", "run", "last", "--json").stdout)
    assert [point["label"] for point in found["groups"][0]["points"]] == ["soc100", "soc85", "soc0"]
    assert [point["measured"][0]["soc"] for point in found["groups"][0]["points"]] == pytest.approx(
        [1, 0.85, 0], abs=0.03
    )
    assert (found["peukert_exponent"], found["onset"]) == (None, None)  # its two rates differ in temperature


def test_redo_restores_what_was_worked_out(command, quickstart_db, tmp_path):
    copy = shutil.copy(quickstart_db, tmp_path)
    with closing(sqlite3.connect(copy)) as connection, connection:
        connection.execute("DELETE FROM fits")
    assert "18 steps" in command("analyze", "run", "last", "--redo", db=copy).stderr
    for table in ("fits", "events"):
        assert command("export", "last", table, db=copy).stdout == command("export", "last", table).stdout


def test_a_circuit_of_ones_own_is_fitted_to_every_spectrum(command, quickstart_db, tmp_path):
    copy = shutil.copy(quickstart_db, tmp_path)
    command("analyze", "run", "last", "--circuit", "R0 - p(R1, C1)", db=copy)
    with pytest.raises(BadInput, match="R0-Q1"):
        command("analyze", "run", "last", "--circuit", "R0-Q1", db=copy)
    with closing(sqlite3.connect(copy)) as connection:
        query = "SELECT step, value FROM fits WHERE model = ? AND parameter = ?"
        own = dict(connection.execute(query, ("R0-p(R1,C1)", "R0")))
        randles = dict(connection.execute(query, ("randles", "Ri")))
    assert len(own) == 18 and own.keys() == randles.keys()
    assert median(own[step] / randles[step] for step in own) == pytest.approx(1, abs=0.02)
