"""The trials of `probe --exercise`, judged by the flaws that the emulators were given."""

import pytest

from orchestrator.errors import Failure
from orchestrator.rig.entries import Calibration
from orchestrator.rig.exercise import Exerciser
from orchestrator.rig.file import parse_rig
from orchestrator.rig.findings import findings
from orchestrator.rig.rig import Rig
from orchestrator.twin.flaws import Flaws
from tests.rig.batteries import SMALL
from tests.twin.emulators.own_rig import OwnRig


def exercised(lab, rig, amps=None):
    exerciser = Exerciser(rig, lambda: lab.world.now_s, lab.advance)
    trials, _ = exerciser.plan("a", amps)
    found = {
        each.leg.instrument.name: findings(each, exerciser.run(each), rig.wiring("a")) for each in trials
    }
    assert lab.live() == set()
    return found


@pytest.fixture
def own(closing, tmp_path):
    def make(more="", **flaws):
        lab = closing(OwnRig(tmp_path, Flaws(**flaws), SMALL).lab)
        lab.cells["a"].connect("drain", -3)
        lab.advance(3600)  # so that there is room for a charge
        lab.cells["a"].disconnect("drain")
        lab.advance(3600)
        return lab, closing(Rig(parse_rig(lab.rig_text() + more, "rig.yaml")))

    return make


def test_it_measures_the_flaws_of_a_charger(own):
    lab, rig = own(soft_start_s=6, lead_drop=0.06, ammeter_offset=0.8, voltage_noise=1e-4, wild_every=60)
    charger = exercised(lab, rig, 1)["charger"]
    assert list(charger.problems()) == []
    assert (charger.measured_a, charger.zero_a) == pytest.approx((1, 0.04), abs=0.005)
    assert charger.settle_s == pytest.approx(5.7, abs=0.4)
    assert charger.lead_ohm == pytest.approx(0.06 * 12 / 7, rel=0.07)
    assert charger.responses_v["a"] > 0
    assert charger.calibration(Calibration(), 0.05) == pytest.approx((1, -0.04), abs=0.005)


@pytest.mark.slow
def test_a_reversed_ammeter_is_found_and_its_calibration_put_right(own):
    lab, rig = own("calibration: {load: {current: {gain: -1}}}")
    load = exercised(lab, rig)["load"]
    assert list(load.problems()) == ["load reads the current with the wrong sign"]
    assert load.calibration(Calibration(gain=-1), 0.1) == pytest.approx((1, 0), abs=0.01)


def test_a_current_far_over_that_asked_ends_the_trial_at_once(own):
    lab, rig = own("calibration: {load: {current: {gain: 10}}}")
    with pytest.raises(Failure, match="check the scales"):
        exercised(lab, rig)
    assert (lab.live(), lab.cells["a"].discharged_ah) == (set(), pytest.approx(3, abs=0.001))


@pytest.mark.slow
def test_crossed_voltmeters_are_found(closing, station):
    lab, *_ = station("two-batteries", SMALL)
    crossed = (
        lab.rig_text()
        .replace("- meter_a", "- X")
        .replace("- meter_b", "- meter_a")
        .replace("- X", "- meter_b")
    )
    load = exercised(lab, closing(Rig(parse_rig(crossed, "rig.yaml"))))["load"]
    assert list(load.problems()) == ["the voltmeter of channel b answered; the source may be on that battery"]


@pytest.mark.slow
def test_a_source_that_gives_no_current_is_found(station):
    lab, rig, _ = station("supply-and-load", SMALL)
    lab.inject("relay_dead")
    assert "no current flowed" in next(exercised(lab, rig)["supply"].problems())


def test_a_fixed_source_is_not_switched_on_unless_its_current_is_asked_for(station):
    lab, rig, _ = station("oracle")
    trials, skipped = Exerciser(rig, lambda: 0.0, lab.advance).plan("a", None)
    assert list(map(str, trials)) == [
        "channel a, load: discharge at 0.4 A",
        "channel a, cycler charger: charge at 1 A",
    ]
    assert "it is fixed at 65 A" in " ".join(skipped)
    assert lab.history == []
