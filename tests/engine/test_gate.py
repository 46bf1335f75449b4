"""A gate that stays shut, and a source that only a load can show to be on."""

from orchestrator.engine import operate
from orchestrator.engine.zeroing import Zeroing
from tests.engine.driving import Driver
from tests.support import campaign, rehearsed, rows


def at_a_shut_gate(monkeypatch):
    monkeypatch.setattr(Zeroing, "ready", lambda *_: False)
    return Driver("discharge: {current: 5 A}").poll(9, dt=60)


def test_a_gate_that_stays_shut_is_reported_once_with_its_reason_and_may_still_open(monkeypatch):
    driver = at_a_shut_gate(monkeypatch)
    assert "overdue" not in driver.kinds()
    (event,) = [each for each in driver.poll(20, dt=60).events if each.kind == "overdue"]
    assert "has not begun in 10 min, because an ammeter's zero is not known" in event.detail
    monkeypatch.undo()
    assert driver.poll().machine.live and not driver.machine.stuck


def test_waiting_for_the_database_or_a_chamber_is_not_time_at_a_shut_gate(monkeypatch):
    driver = at_a_shut_gate(monkeypatch).poll(30, dt=60, may_start=False)
    driver.machine.wait("chamber")
    driver.poll(30, dt=60).machine.wait("")
    assert "overdue" not in driver.poll(8, dt=60).kinds()


def test_a_simulation_trips_at_such_a_gate_and_does_not_hang(monkeypatch, tmp_path):
    monkeypatch.setattr(Zeroing, "ready", lambda *_: False)
    engine = rehearsed(campaign("discharge: {current: 5 A}"), tmp_path / "a.db")
    [(detail,)] = rows(engine, "SELECT detail FROM events WHERE kind = 'trip'")
    assert detail.startswith("timeout: the next step has not begun in 10 min")


def test_a_current_in_the_wrong_direction_is_not_called_a_welded_source():
    driver = Driver("discharge: {current: 5 A}").start().poll(20, current_a=5.0, ammeters={"shunt": 5.0})
    assert (driver.state.cause, driver.state.welded) == ("current", "")


def test_a_charger_that_feeds_the_load_is_remembered_as_welded_until_ack():
    driver = Driver("discharge: {current: 5 A}").start()
    while driver.state.status == "running":
        driver.poll(current_a=0.0, ammeters={"load": -5.0, "charger": 5.0})
    driver.poll(10).restart()
    assert driver.state.welded == "charger gave current while it was switched off"
    driver.poll(5).state.still_live = driver.state.welded  # as the loop sets it
    operate.acknowledge(driver.machine)
    assert (driver.state.status, driver.state.welded) == ("running", "")
