import csv
import io
import shutil
import time
import tracemalloc
from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from orchestrator.api import open_run
from orchestrator.errors import BadInput, Failure
from orchestrator.results.derived.procedures import PROCEDURES
from orchestrator.results.export import files as exports
from orchestrator.results.export.table import BlockTable, RowTable
from orchestrator.results.export.tables import TABLES
from orchestrator.results.export.writers import write_csv
from orchestrator.results.health.step_analysis import analyse_pending
from orchestrator.results.queries.history import snapshot
from orchestrator.store import tables
from orchestrator.store.runs import find_run
from tests.analysis.batteries import AGING, daq_step, true_impedance
from tests.results.made_up import CAMPAIGN, EPOCH, MadeUp
from tests.store.postgres import Postgres

PROMISED = {
    "samples": "time elapsed_s step voltage_v current_a battery_degc chamber_degc",
    "steps": "step kind label block lap started duration_s charge_ah discharge_ah ended_by",
    "capacity": "step block capacity_ah soh",
    "spectra": "step block label mode frequency_hz real_ohm imag_ohm coherence",
    "fits": "step block label mode model parameter value stderr",
    "events": "time elapsed_s kind detail",
}
# These are empty in the run below, and are tested in `derived/`.
NEED_A_PROCEDURE = {*PROCEDURES, "dc_resistance", "differential"} - {"thermal_age"}


@pytest.fixture(scope="module", params=["sqlite", pytest.param("postgresql", marks=pytest.mark.slow)])
def where(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("db")
    if request.param == "sqlite":
        yield folder / "run.db"
        return
    with Postgres() as server:
        yield server.new_database()


@pytest.fixture(scope="module")
def run(where):
    run = MadeUp(where, simulated=True)
    run.charge(50, counters={"block": 1, "lap": 1})
    run.discharge(40, counters={"block": 1, "lap": 1})
    run.charge(80, counters={"block": 1})
    run.check(52, counters={"block": 1}, flags="gap")
    for mode in ("discharge", "bipolar"):
        captures = daq_step(AGING[0], mode, np.random.default_rng(0), (0.5, 125))
        run.step("prbs", captures=captures, counters={"block": 1}, label="=1+1")
    run.note("mass", 21.2, "kg")
    run.event("note", '@me, "µΩ"\nsecond line', reading=float("nan"))
    with run.engine.begin() as connection:
        start = {"run": run.id, "time": EPOCH, "software": "0.1", "rig": "", "instruments": {}}
        connection.execute(tables.starts.insert(), start)
    analyse_pending(run.engine, run.id)
    return run


@pytest.fixture
def export(run, tmp_path):
    def export(table, name="out.csv", of=run, **options):
        exports.export(of.engine, str(of.id), table, output=tmp_path / name, **options)
        return tmp_path / name

    return export


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("table", [name for name in TABLES if name not in NEED_A_PROCEDURE])
def test_csv_parquet_and_the_api_agree(run, where, export, table):
    text, parquet = pd.read_csv(export(table)), pd.read_parquet(export(table, "out.parquet"))
    frame = pd.DataFrame(open_run(run.id, where).table(table))
    assert [name.lstrip("'") for name in text] == list(parquet) == list(frame)
    text.columns = frame.columns
    assert set(PROMISED.get(table, "").split()) <= set(text)
    assert len(text) == len(parquet) == len(frame) > 0
    assert text.simulated.all()
    for name in frame.select_dtypes("number"):
        np.testing.assert_allclose(text[name], frame[name], rtol=1e-10)
        np.testing.assert_array_equal(parquet[name], frame[name])
    for name in frame.select_dtypes("datetime"):
        assert (parquet[name].dt.tz_convert(None) == frame[name]).all()
        assert (abs(pd.to_datetime(text[name]) - parquet[name]) < pd.Timedelta("1ms")).all()


@pytest.mark.parametrize("table", sorted(NEED_A_PROCEDURE))
def test_a_procedure_that_was_not_run_has_columns_and_no_rows(export, table):
    for frame in (pd.read_csv(export(table)), pd.read_parquet(export(table, "out.parquet"))):
        assert frame.empty and {"step", "simulated"} <= set(frame)


def test_cells(export):
    assert (
        export("samples").read_text().splitlines()[1] == "2027-01-15T08:00:00.000Z,0.0,1,12.0,10.0,20.0,,true"
    )
    [check] = rows(export("capacity"))
    assert [check[name] for name in ("block", "lap", "soh", "flags")] == ["1", "", "0.8", "gap"]
    assert rows(export("campaigns"))[0]["text"] == CAMPAIGN


def test_stamps_are_utc_though_summer_time_begins_in_mid_run(export, monkeypatch):
    in_utc = export("samples").read_text()
    with monkeypatch.context() as local:
        local.setenv("TZ", "WIN-1SUM,J15/12,J300")  # the clocks go forward three hours into the run
        time.tzset()
        try:
            assert [time.localtime(EPOCH + 3600 * hours).tm_gmtoff for hours in (0, 4)] == [3600, 7200]
            assert export("samples").read_text() == in_utc
        finally:
            local.undo()
            time.tzset()


def test_text_is_never_a_formula(export):
    assert rows(export("steps"))[-1]["label"] == "'=1+1"
    note = rows(export("events"))[0]
    assert (note["detail"], note["data"]) == ('\'@me, "µΩ"\nsecond line', '{"reading": null}')
    assert "'=1+1.resistance_ohm" in rows(export("groups"))[0]
    assert pd.read_parquet(export("steps", "out.parquet")).label.iloc[-1] == "=1+1"


def test_a_carriage_return_cannot_begin_a_new_row(export, tmp_path):
    other = MadeUp(tmp_path / "other.db")
    other.event("note", "one\r=two")
    assert [each["detail"] for each in rows(export("events", of=other))] == ["one\n=two"]


def test_a_counter_never_hides_a_column(export, tmp_path):
    other = MadeUp(tmp_path / "other.db")
    other.step("rest", counters={"simulated": 3, "unseen_ah": 4})
    [row] = rows(export("steps", of=other))
    assert (row["counter.simulated"], row["simulated"], row["counter.unseen_ah"]) == ("3", "false", "4")


@pytest.mark.parametrize("table", ["samples", "steps", "spectra", "fits", "measurements", "captures"])
def test_one_step(export, table):
    assert rows(export(table, step=5)) == [row for row in rows(export(table)) if row["step"] == "5"] != []


def test_captures_are_exact(run, where):
    raw = daq_step(AGING[0], "discharge", np.random.default_rng(0), (0.5, 125))
    stored = open_run(run.id, where).table("captures", step=5)
    np.testing.assert_array_equal(stored["voltage_v"], np.concatenate([each.voltage_v for each in raw]))


def test_verdicts_follow_the_released_columns(export, tmp_path):
    other = MadeUp(tmp_path / "other.db")
    other.check(20, reason="it ended early", flags="cut_short", zero_a=0.02)
    for table in ("steps", "capacity"):
        [row] = rows(export(table, of=other))
        assert list(row.items())[-6:-1] == [
            ("flags", "cut_short"),
            ("simulated", "false"),
            ("valid", "false"),
            ("reason", "it ended early"),
            ("zero_a", "0.02"),
        ]


def test_named_sensors_are_columns(export, where):
    other = MadeUp(where)
    other.step("rest")
    other.sensors({("cell10_v", "cell_voltage"): 2.1, ("cell2_v", "cell_voltage"): float("nan")}, first=2)
    other.sensors({("lid_degc", "battery_temperature"): 31.5}, first=3)
    lines = [line.split(",")[7:] for line in export("samples", of=other).read_text().splitlines()]
    assert lines == [
        ["simulated", "lid_degc", "cell2_v", "cell10_v"],
        ["false", "", "", ""],
        ["false", "", "", "2.1"],
        ["false", "31.5", "", ""],
    ]
    np.testing.assert_array_equal(
        open_run(other.id, where).table("samples")["cell10_v"], [np.nan, 2.1, np.nan]
    )
    assert rows(export("samples", form="bdf", of=other))[-1]["Surface Temperature T2 / degC"] == "31.5"


def test_a_block_is_spelled_as_its_rows_would_be():
    random = np.random.default_rng(0)
    values = random.normal(size=3000) * 10.0 ** random.integers(-20, 20, 3000)
    values[:7] = 0.0, -0.0, np.nan, np.inf, -np.inf, 1e-4, 1e16
    times = EPOCH + np.concatenate([random.uniform(0, 1e8, 2000), np.arange(1000) * 1e-3 - 5e-7])
    columns, block = {"time": datetime, "value": float}, np.column_stack([times, values])
    written = io.BytesIO(), io.BytesIO()
    write_csv(written[0], BlockTable(columns, [block]))
    write_csv(written[1], RowTable(columns, map(tuple, block.tolist())))
    assert written[0].getvalue() == written[1].getvalue()


@pytest.mark.parametrize("helper", ["works", "fails"])
def test_blocks_join_up(export, monkeypatch, helper):
    names = ("out.csv", "out.bdf.csv", "out.tvi")
    whole = [export("samples", name).read_text() for name in names]
    monkeypatch.setattr("orchestrator.results.queries.samples.BLOCK_ROWS", 2)
    monkeypatch.setattr("orchestrator.results.queries.sqlite_blocks.BLOCKS_FOR_A_HELPER", 5)
    if helper == "fails":
        monkeypatch.setattr("sys.executable", shutil.which("false"))
    assert [export("samples", name).read_text() for name in names] == whole


def test_tvi(export):
    assert export("samples", "out.tvi").read_text().splitlines()[:2] == [
        "0.0\t12.0\t10.0",
        "9000.0\t13.0\t10.0",
    ]


def test_impedance_py_reads_a_spectrum(export):
    from impedance.preprocessing import readCSV

    path = export("spectra", form="impedance", step=6)
    frequency, impedance = readCSV(path)
    np.testing.assert_allclose(impedance, true_impedance(AGING[0], frequency), rtol=0.03)
    assert "simulated" in path.read_text()
    with pytest.raises(BadInput, match=r"there are 2 here \(5, 6\)"):
        export("spectra", form="impedance")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.bdf.csv", "out.bdf.parquet"])
def test_batterydf_validates(export, name):
    import bdf

    report = bdf.validate(str(export("samples", name)))
    assert (report["ok"], report["time_stats"]["monotonic"], report["extras"]) == (
        True,
        True,
        ["Simulated / 1"],
    )


def test_bdf_signs_units_and_counters(export):
    data = pd.read_csv(export("samples", form="bdf"))
    ends = data.groupby("Step Count / 1").last()
    assert list(ends["Current / A"]) == [10, -65, 10, -3.25, 0, 0]
    assert list(ends["Cycle Count / 1"]) == [1] * 6  # the check lies outside the loop that counts them
    assert list(ends["Charging Capacity / Ah"]) == pytest.approx([50, 50, 130, 130, 130, 130])
    assert list(ends["Discharging Energy / Wh"]) == pytest.approx(11.5 * np.array([0, 40, 40, 92, 92, 92]))
    assert list(data["Charging Capacity / Ah"][:3]) == pytest.approx([0, 25, 50])
    assert list(data["Unix Time / s"] - data["Test Time / s"]) == pytest.approx([EPOCH] * len(data), abs=1e-3)
    assert list(pd.read_csv(export("samples", form="bdf", step=3))["Charging Capacity / Ah"]) == [50, 90, 130]


def test_a_snapshot_neither_sees_nor_holds_up_a_writer(where, run):
    writer = MadeUp(where)
    writer.charge(10)
    with snapshot(run.engine) as connection:
        found = find_run(connection, str(writer.id))
        writer.discharge(10, counters={"late": 1})
        steps, samples = (exports.read_table(connection, found, name) for name in ("steps", "samples"))
        assert (len(list(steps.rows)), sum(map(len, samples.blocks))) == (1, 3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.csv", "out.tvi", "out.bdf.csv", "out.parquet"])
def test_memory_does_not_grow_with_the_run(where, export, name, monkeypatch):
    monkeypatch.setattr("orchestrator.results.export.writers.PARQUET_ROWS", 1000)
    export("samples", name)  # imports
    peaks = []
    for points in (8_100, 24_300):
        long = MadeUp(where)
        long.charge(50, points=points)
        tracemalloc.start()
        export("samples", name, of=long)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_a_failed_export_leaves_the_old_file(export, tmp_path):
    other = MadeUp(tmp_path / "db" / "other.db")
    other.charge(10)
    before = export("fits", of=other).read_bytes()
    other.step("prbs", captures=daq_step(AGING[0], "bipolar", np.random.default_rng(0), (125,)))
    with other.engine.begin() as connection:
        connection.execute(tables.captures.update().values(data=b"damaged"))
    with pytest.raises(Failure, match="step 2"):
        export("captures", of=other)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["db", "out.csv"]
    assert (tmp_path / "out.csv").read_bytes() == before


@pytest.mark.parametrize("name", ["own.db", "own.db-wal", "own.db-journal", "link", "hard", "second.db"])
def test_no_database_is_overwritten(export, tmp_path, name):
    own, _ = MadeUp(tmp_path / "own.db"), MadeUp(tmp_path / "second.db")
    (tmp_path / "link").symlink_to("own.db")
    (tmp_path / "hard").hardlink_to(tmp_path / "own.db")
    with pytest.raises(BadInput, match="is a database"):
        export("steps", name, of=own)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("sample", {}, "choose from samples, steps"),
        ("steps", {"form": "tvi"}, "holds only `samples`"),
        ("steps", {"step": 99}, "has no step 99"),
        ("events", {"step": 1}, "not divided by step"),
        ("steps", {"name": "missing/out.csv"}, "there is no folder"),
        ("steps", {"name": "."}, "this is a folder"),
    ],
)
def test_mistakes(export, tmp_path, table, options, message):
    with pytest.raises(BadInput, match=message):
        export(table, **options)
    assert not any(tmp_path.iterdir())
