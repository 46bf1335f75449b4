import gzip
import tracemalloc
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest
from pytest import approx

from orchestrator.errors import BadInput
from orchestrator.importers import files, table
from orchestrator.importers.logs import read_log
from orchestrator.importers.source import Dropped, Hints

ROWS = [(600 * k, round(12.8 - k / 64, 6), -3.25) for k in range(30)]
HEADER = "time_s,voltage_v,current_a"
START = datetime(2025, 3, 14, 22)


def written(row="{t},{v},{i}", header=HEADER, rows=ROWS):
    spelled = [
        row.format(
            t=t, v=v, i=i, h=t / 3600, mv=v * 1000, ma=i * 1000, out=-i, at=START + timedelta(seconds=t)
        )
        for t, v, i in rows
    ]
    return "\n".join([header, *spelled] if header else spelled) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(content, name="log.csv", **hints):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(path, Hints(**hints), temperature=True)

    return read


def rows_of(log):
    return np.column_stack([log.time_s, log.voltage_v, log.current_a])


SPELLINGS = {
    "plain": written(),
    "utf-16": written().replace("\n", "\r\n").encode("utf-16"),
    "upper case": written().upper(),
    "decimal comma": written("{t};{v};{i}", "Time [s];U [V];I [A]").replace(".", ","),
    "quoted decimal comma": written('"{t}","{v}","{i}"').replace(".", ","),
    "spaces": written("  {t}   {v}   {i}", "Time (s)  Voltage (V)  Current (A)"),
    "thousands": written("{t:,}\t{mv:,.3f}\t{ma:,}", "t/s\tEwe/mV\t<I>/mA"),
    "other units": written("{h},{mv},{ma}", "Time (h),VOLTAGE (MV),current_ma"),
    "units row": written("{h},{v},{ma}", "time,voltage,current\n[h],[V],[mA]"),
    "units alone": written(header="x (s),Ch1 (V),Ch2 (A)"),
    "title": "Time, voltage, current\n\nCell:,7\n" + written("{t},{v},{ma}", "time_s,voltage_v,current_ma"),
    "commented header": written(header="# " + HEADER),
    "blank rows": written("{t},{v},{i},\n,,,\n", HEADER + ","),
    "totals": written() + "Total,380,-97\n",
    "minus sign": written().replace("-", "−"),
    "discharge positive": written("{t},{v},{out}"),
    "newest first": written(rows=ROWS[::-1]),
    "shuffled": written(rows=np.random.default_rng(0).permutation(ROWS)),
    "halves swapped": written(rows=ROWS[15:] + ROWS[:15]),
    "pasted twice": written(rows=ROWS[:20]) + written(rows=ROWS[10:]),
    "clock put back": written(rows=[(t - 3600 * (t > 9000), v, i) for t, v, i in ROWS]),
    "timer restarts": written(rows=[(t - 9000 * (t > 9000), v, i) for t, v, i in ROWS]),
    "iso": written("{at:%Y-%m-%dT%H:%M:%S}Z,{v},{i}", "time,voltage,current"),
    "month first": written("{at:%m/%d/%Y %I:%M:%S %p},{v},{i}", "Date Time,Volts,Amps"),
    "day first": written("{at:%d/%m/%y %H:%M},{v},{i}", "Date Time,Volts,Amps"),
    "past midnight": written("{at:%H:%M:%S},{v},{i}", "Time(h:min:s),Voltage(V),Current(A)"),
    "bdf labels": written(header="Test Time / s,Voltage / V,Current / A"),
    "bdf names": written(header="test_time_second,voltage_volt,current_ampere"),
    "our export": written(
        "{at:%Y-%m-%dT%H:%M:%S}+00:00,{t},1,{v},{i},,20",
        "time,elapsed_s,step,voltage_v,current_a,battery_degc,chamber_degc",
    ),
    "no header": written("{t}\t{v}\t{i}", header=None),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_log(read, spelling):
    assert rows_of(read(SPELLINGS[spelling])[0]) == approx(np.array(ROWS))


def zoned(form, before_h, after_h):
    """The rows, stamped by a clock whose offset from UTC changes halfway."""
    lines = ["time,voltage_v,current_a"]
    for t, v, i in ROWS:
        zone = timezone(timedelta(hours=after_h if t > 9000 else before_h))
        lines.append(f"{(START.replace(tzinfo=UTC) + timedelta(seconds=t)).astimezone(zone):{form}},{v},{i}")
    return "\n".join(lines)


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%S%z", "%Y-%m-%d %H:%M:%S %z"])
@pytest.mark.parametrize("offsets_h", [(1, 2), (2, 1), (-5, 5.5)])
def test_an_offset_that_changes_in_mid_test_moves_no_row(read, form, offsets_h):
    log, source = read(zoned(form, *offsets_h))
    assert rows_of(log) == approx(np.array(ROWS))
    assert (source.notes, source.dropped) == ([], [])


@pytest.mark.parametrize(
    ("offsets_h", "extra_s", "words"), [((2, 1), 0, "is put back"), ((1, 2), 3600, "leaps by just an hour")]
)
def test_a_change_of_summer_time_in_bare_stamps_is_pointed_out(read, offsets_h, extra_s, words):
    log, source = read(zoned("%Y-%m-%d %H:%M:%S", *offsets_h))
    assert log.time_s[-1] == ROWS[-1][0] + extra_s
    [note] = source.notes
    assert f"{words} at line 18" in note


def test_gzip(read):
    assert rows_of(read(gzip.compress(written().encode()), "a.bdf.gz")[0]) == approx(np.array(ROWS))
    with pytest.raises(BadInput, match=r"a\.bdf\.gz: cannot be unpacked"):
        read(gzip.compress(written().encode())[:-20], "a.bdf.gz")


def test_a_tvi_file_with_marks_and_an_overflow(read):
    lines = written("{t}\t{v}\t{i}", header=None).splitlines()
    lines[3:3] = ["#Cycle 0 Charge Moved: 0.451614 ", f"1500\t12.7\t{9.91e37:.8f}"]
    log, source = read("\r\n".join([*lines, "#Cycling End "]), "cell.tvi")
    assert rows_of(log) == approx(np.array(ROWS))
    assert source.dropped == [Dropped("current is an overflow, such as 9.91e37", 1, 5)]
    assert source.assumed_units == []


@pytest.mark.parametrize("batch", [7, 20_000])
def test_each_flawed_row_is_dropped_and_accounted_for(read, monkeypatch, batch):
    monkeypatch.setattr(table, "BATCH", batch)
    lines = written("{t},{v},{i},20", HEADER + ",temp").splitlines()
    lines[9:9] = ["4300,,,21", "4400,#VALUE!,-3,20", "4500,12,7,-3,20", "4600,-3.25,20", "99999,12,-3,20"]
    log, source = read("\n".join(lines))
    assert rows_of(log) == approx(np.array(ROWS))
    assert {(d.reason, d.rows, d.first_line) for d in source.dropped} == {
        ("no voltage", 1, 10),
        ("text where a number belongs", 1, 11),
        ("too many or too few cells", 2, 12),
        ("a time far from its neighbours'", 1, 14),
    }


def test_assumed_units_and_the_inferred_sign_are_reported(read):
    _, source = read(written("{t},{v},{out}", "time,voltage_v,current"))
    assert source.assumed_units == ["time", "current"]
    assert (source.positive, source.positive_basis) == ("discharge", "inferred from the voltage")


def test_a_stated_sign_is_obeyed_and_doubted(read):
    log, source = read(written(), positive="discharge")
    assert log.current_a[0] == 3.25
    assert "against --positive" in source.notes[0]


def test_a_state_column_signs_an_unsigned_current(read):
    log, _ = read("Test (Sec),Volts,Amps,State\n0,3.5,2,C\n1,3.6,0,R\n2,3.4,2,D\n")
    assert log.current_a.tolist() == [2, 0, -2]


def test_flags_name_columns_and_units(read):
    hints = {
        "columns": {"time": "c", "voltage": "2", "current": "A"},
        "units": {"current": "mA", "time": "h"},
    }
    assert rows_of(read(written("{ma},{v},{h}", "a,b,c"), **hints)[0]) == approx(np.array(ROWS))


@pytest.mark.parametrize(
    ("heading", "value"), [("Temp (°F)", 77), ("temperature_k", 298.15), ("battery_degc", 25)]
)
def test_temperature_comes_in_celsius(read, heading, value):
    assert read(written(f"{{t}},{{v}},{{i}},{value}", f"{HEADER},{heading}"))[0].battery_degc == approx(25)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        (HEADER, "no rows"),
        ("Dear colleague", "no table"),
        (written(header="time,voltage,x"), r"csv:1: found no current column .* --column current="),
        (written(header="time,voltage,current (C-rate)"), "unit 'C-rate' of current"),
        (written("{t},{v},{v},{i}", "time,Voltage 1,Voltage 2,current"), "could each be the voltage"),
        (written("{t},{v},{i}").replace(".", ","), r"csv:2: this row has 5 cells"),
        (written("{t},{v} V,{i}"), r"csv:2: '12.8 V' cannot be read as voltage"),
        (written("{t}\t12,800\t-3,250", "t\tv\ti"), "decimals or thousands"),
        (written("{t};12.800;-3.250", "t;v_mV;i_mA"), "decimals or thousands"),
        (written("{t},{mv},{ma}", "time,voltage,current"), "looks like millivolts"),
        (written(rows=[(45000 + t / 86400, v, i) for t, v, i in ROWS], header="t,v,i"), "spreadsheet dates"),
        (written("{at:%d/%m/%Y %H:%M},{v},{i}").replace("14/", "04/").replace("15/", "05/"), "day and month"),
        (written("{t},12.5,{i}"), "--positive charge or --positive discharge"),
        (written("{t},{i},{v}", header=None), "do not look like time, voltage, current"),
        (written("5,{v},{i}"), "time never advances"),
        (written() + written("{t},{v},{ma}", "time_s,voltage_v,current_ma"), "csv:32: a second table"),
        ("1," * 6000, "10,000 characters"),
        ("a title\n" * 20_001 + written(), "no table"),
    ],
    ids=lambda value: value[:25],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_cause(read, content, words):
    with pytest.raises(BadInput, match=words):
        read(content)


@pytest.mark.parametrize(("name", "pack"), [("big.csv", bytes), ("big.csv.gz", gzip.compress)])
def test_the_size_limit_holds_after_unpacking_too(read, monkeypatch, name, pack):
    monkeypatch.setattr(files, "MAX_BYTES", 400)
    with pytest.raises(BadInput, match=f"{name}: the file is larger than the limit"):
        read(pack(written().encode()), name)


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(512 * 2**20 + 1)
    tracemalloc.start()
    try:
        with pytest.raises(BadInput, match="limit of 536,870,912 bytes"):
            read_log(tmp_path / "big.csv", Hints())
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


def test_dates_are_judged_by_the_whole_log_and_a_flag_settles_them(read, monkeypatch):
    monkeypatch.setattr(table, "BATCH", 5)
    dates = written("{at:%m/%d/%Y %H:%M},{v},{i}").replace("/14/", "/04/").replace("/15/", "/05/")
    with pytest.raises(BadInput, match="--unit time=mdy"):
        read(dates)
    assert rows_of(read(dates, units={"time": "mdy"})[0]) == approx(np.array(ROWS))


def test_a_simulated_export_is_labelled(read):
    assert "simulated" in read(written("{t},{v},{i},true", HEADER + ",simulated"))[1].notes[0]
    assert read(written("{t},{v},{i},false", HEADER + ",simulated"))[1].notes == []


@pytest.mark.parametrize("seed", range(10))
def test_a_discharge_in_pulses_is_not_taken_for_an_unsigned_cycle(read, seed):
    rng = np.random.default_rng(seed)
    amps = np.repeat(rng.choice([0, 0.5, 2, 8], 40), 30)
    polarisation = np.convolve(amps, np.exp(-np.arange(200) / 15) / 15)[: len(amps)]
    volts = 4.2 - amps.cumsum() / amps.sum() - 0.04 * amps - 0.04 * polarisation
    log, source = read(written(rows=zip(range(len(amps)), volts, amps, strict=True)))
    assert (source.positive, log.current_a.max()) == ("discharge", 0)


def test_an_unsigned_cycle_with_no_rests_and_a_constant_voltage_tail(read):
    ramp = np.linspace(0, 1, 200)
    volts = np.tile(np.concatenate([4 - ramp, 3.3 + 0.9 * ramp, np.full(200, 4.2)]), 2)
    amps = np.tile(np.concatenate([-np.ones(200), np.ones(200), np.exp(-3 * ramp)]), 2)
    noisy = volts + np.random.default_rng(0).normal(0, 0.001, 1200)
    log, _ = read(written(rows=zip(range(1200), noisy, abs(amps), strict=True)))
    assert log.current_a == approx(amps)


def test_a_column_of_battery_names_is_numbered(tmp_path):
    (tmp_path / "f.csv").write_text("Battery ID,cycle,capacity\nB5,1,2.0\nB6,1,2.1\nB5,2,1.9\n")
    found = table.read_table(tmp_path / "f.csv", [("cycle", "capacity")], ["cell"], Hints())
    assert (found.values["cell"].tolist(), found.cell_names) == ([0, 1, 0], {"B5": 0, "B6": 1})
