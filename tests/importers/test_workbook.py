import sys
from datetime import datetime, timedelta

import openpyxl
import pytest
from pytest import approx

from orchestrator.errors import BadInput
from orchestrator.importers import files, workbook
from orchestrator.importers.logs import read_log
from orchestrator.importers.source import Hints

HEADER = ["Total Time", "Voltage(V)", "Current(mA)"]
SECONDS = [7200 * k for k in range(20)]
ROWS = [[t, 4.1 - t / 2e5, -50] for t in SECONDS]


@pytest.fixture
def book(tmp_path):
    def book(time_format=None, **sheets):
        made = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = made.create_sheet(name)
            for row in rows:
                sheet.append(row)
            for cell in sheet["A"] if time_format else []:
                cell.number_format = time_format
        made.save(tmp_path / "log.xlsx")
        return tmp_path / "log.xlsx"

    return book


@pytest.mark.parametrize(
    ("spell", "time_format"),
    [
        (float, None),
        (str, None),
        (lambda t: timedelta(seconds=t), None),
        (lambda t: t / 86400, "h:mm:ss"),
        (lambda t: datetime(2025, 3, 1) + timedelta(seconds=t), None),
    ],
)
def test_the_sheet_of_samples_is_found_however_it_keeps_time(book, spell, time_format):
    steps = [["Step Time", "End Voltage(V)", "End Current(mA)"], [60, 3.4, -50]]
    record = [["Cell 7\nby\tus"], [], HEADER, *([spell(t), v, i] for t, v, i in ROWS)]
    log, source = read_log(book(time_format, info=[["Channel", 3]], step=steps, record=record), Hints())
    assert log.time_s == approx(SECONDS)
    assert log.current_a == approx(-0.05)
    assert source.notes == ["Sheets read: record. To choose another: --sheet NAME."]


def test_sheets_with_the_same_columns_are_joined_only_if_asked_or_full(book, monkeypatch):
    path = book(a=[HEADER, *ROWS[:12]], b=[HEADER, *ROWS[12:]])
    with pytest.raises(BadInput, match="same columns: a, b; choose one with --sheet"):
        read_log(path, Hints())
    with pytest.raises(BadInput, match="no sheet 'c'; the sheets are: Sheet, a, b"):
        read_log(path, Hints(sheets=["c"]))
    assert len(read_log(path, Hints(sheets=["b"]))[0].time_s) == 8
    assert read_log(path, Hints(sheets=["a", "b"]))[0].time_s == approx(SECONDS)
    monkeypatch.setattr(workbook, "FULL_SHEET", 13)
    assert read_log(path, Hints())[0].time_s == approx(SECONDS)


def test_what_cannot_be_read_is_refused_with_its_cause(book, monkeypatch):
    with pytest.raises(BadInput, match="no sheet holds a table"):
        read_log(book(notes=[["nothing yet"]]), Hints())
    path = book(a=[HEADER, *ROWS])
    with monkeypatch.context() as patch, pytest.raises(BadInput, match="unpacked: the file is larger"):
        patch.setattr(files, "MAX_BYTES", path.stat().st_size)
        read_log(path, Hints())
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(BadInput, match=r"log\.xlsx: this is not an \.xlsx workbook, or it is damaged"):
        read_log(path, Hints())
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(BadInput, match=r"its \[xlsx\] extra"):
        read_log(path, Hints())
