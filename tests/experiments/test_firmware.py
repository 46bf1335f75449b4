"""The cycler's own programs: in a rehearsal, through the emulator, and with no process watching."""

import pytest

from orchestrator.errors import Failure
from orchestrator.store.database import open_database
from orchestrator.twin.emulators.lab import Lab
from tests.experiments.outcome import Outcome, simulated
from tests.support import campaign, cli, compiled, eventually, rehearsed, rows, started

GROUP = "firmware: {program: cycle_group, cycles: 2, current: 1C, end_voltage: 10 V}"
TEST = "firmware: {program: capacity_test, current: 1C, end_voltage: 10 V}"
CYCLES = ["charge", "discharge", "charge", "discharge", "recharge"]


@pytest.fixture(params=["rehearsal", pytest.param("emulator", marks=pytest.mark.slow)])
def ran(request, tmp_path):
    def run(*steps, faults=()):
        text, db = campaign(*steps, sample_every="1 min"), tmp_path / "run.db"
        if request.param == "rehearsal":
            return Outcome(rehearsed(text, db, faults))
        return simulated(compiled(text), db, "oracle", faults=faults)

    return run


def kinds(run):
    return [each.kind for each in run.steps]


def test_phases_are_steps_and_a_test_gives_the_capacity(ran):
    run = ran(GROUP, TEST, "rest: 1 min")
    assert kinds(run) == [*CYCLES, "discharge", "recharge", "rest"]
    assert [each.step for each in run.steps if each.capacity_ah] == [6]
    assert not any(each.flags for each in run.steps)
    assert [run.steps[at].duration_s for at in (0, 2, 4)] == pytest.approx([3 * 3600] * 3, abs=60)
    assert run.summary["discharge_ah"] == pytest.approx(run.cell().discharged_ah, rel=0.015)


def test_the_capacity_is_what_the_battery_gave(ran):
    run = ran(TEST.replace("}", ", recharge: false}"))
    assert [each.capacity_ah for each in run.steps] == [pytest.approx(run.cell().discharged_ah, rel=0.005)]
    assert run.cell().charged_ah < 0.01


def test_a_battery_that_collapses_before_the_first_poll_has_no_capacity_and_ends_the_loop(ran):
    dead = TEST.replace("10 V", "13.5 V")
    run = ran(f"repeat: {{times: 3, until: {{capacity_below: 5 %}}, steps: [{{{dead}}}]}}")
    assert kinds(run) == ["discharge", "recharge"]
    assert run.steps[0].capacity_ah < 0.05


@pytest.mark.parametrize(("fault", "cause"), [("estop@3.2h", "estop"), ("relay_dead@3.2h", "current")])
def test_the_interlocks_stop_a_program(ran, fault, cause):
    run = ran(GROUP, faults=[fault])
    [trip] = run.summary["trips"]
    assert (run.run.status, trip["cause"], run.run.state["still_live"]) == ("tripped", cause, "")
    assert trip["elapsed_s"] == pytest.approx(3.2 * 3600, abs=15)
    assert run.cell().discharged_ah == pytest.approx(0.2 * 65, abs=0.4)


@pytest.mark.parametrize(("hours", "expected"), [(3.2, [*CYCLES[:2], *CYCLES]), (5, CYCLES), (8, CYCLES)])
def test_after_a_reboot_only_the_cycles_still_owed_are_run(ran, hours, expected):
    run = ran(GROUP, faults=[f"cycler_reboot@{hours}h"])
    assert (run.run.status, kinds(run)) == ("finished", expected)
    assert sum("gap" in each.flags for each in run.steps) == 1
    assert sum(each.discharge_ah > 25 for each in run.steps) == 2
    assert run.cell().soc > 0.99


def test_a_reboot_in_the_recharge_does_not_measure_a_half_charged_battery(ran):
    run = ran(TEST, faults=["cycler_reboot@40min"])
    assert (run.run.status, kinds(run)) == ("finished", ["discharge", "recharge"])
    assert run.cell().soc > 0.99


@pytest.fixture
def killed(tmp_path):
    """Emulators on which a process began a cycle group and was killed. Their time moves only when told."""
    file, rig, db = (tmp_path / name for name in ("c.yaml", "rig.yaml", "run.db"))
    file.write_text(campaign(GROUP, "rest: 1 min", sample_every="1 min"))
    command, sources = ("run", file, "--rig", rig, "--db", db), []

    def note(_, live):
        now = next((word for word in ("bulk", "load") if any(word in each for each in live)), None)
        if now and sources[-1:] != [now]:
            sources.append(now)

    with Lab(compiled(file).battery, on_change=note) as lab:
        rig.write_text(lab.rig_text(speed=10_000))  # so that starting a process is an outage of hours
        with started(*command):
            stored(db, "steps", "charge")
        yield lab, command, db, sources


def stored(db, table, kind):
    def there():
        try:
            return rows(open_database(db), f"SELECT 1 FROM {table} WHERE kind = :kind", kind=kind)
        except Failure:  # the database is not made yet
            return False

    eventually(there)


@pytest.mark.slow
def test_a_program_outlives_the_process_and_is_followed_not_restarted(killed):
    lab, command, db, sources = killed
    lab.advance(4 * 3600)
    assert sources == ["bulk", "load", "bulk"]
    with started(*command) as process:
        stored(db, "events", "gap")
        for hours, kind in (2.7, "discharge"), (1, "recharge"):
            lab.advance(hours * 3600)
            stored(db, "steps", kind)
        lab.advance(3 * 3600)
        assert process.wait(60) == 0
    run = Outcome(open_database(db))
    assert (kinds(run), sources) == (
        ["charge", "discharge", "recharge", "rest"],
        ["bulk", "load"] * 2 + ["bulk"],
    )
    assert run.summary["gaps"][0]["seconds"] > 3600
    assert not lab.live()


@pytest.mark.slow
def test_a_program_that_finished_meanwhile_is_not_run_again(killed):
    lab, command, db, sources = killed
    lab.advance(11 * 3600)
    assert "nobody watched" in cli(*command).stderr
    assert cli("ack", "last", "--db", db).returncode == 0
    assert cli(*command).returncode == 0
    run = Outcome(open_database(db))
    assert (kinds(run), sources) == (["charge", "rest"], ["bulk", "load"] * 2 + ["bulk"])
    assert (run.steps[0].ended_by, run.steps[0].flags) == ("firmware", ("gap",))
    assert not lab.live()
