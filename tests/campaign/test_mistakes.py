import random
import re

import pytest

from orchestrator.campaign.load import compile_source, load
from orchestrator.errors import BadInput
from orchestrator.model.program import CampaignSource
from orchestrator.shipped import shipped
from tests.campaign.oversized import OVERSIZED
from tests.campaign.writing import FIRST, HEAD, mistakes

WRONG = {
    "dischrge: 1C": "unknown step `dischrge`; did you mean `discharge`?",
    "discharge: {curent: 1C}": "did you mean `current`?",
    "rest: 3": "has no unit",
    "rest: 3 V": "is a voltage",
    "rest: $soon": "`$soon` is not a parameter",
    "discharge: -5 A": "more than zero",
    "discharge: {current: 1C, power: 5 W}": "exactly one",
    "rest: {timeout: 1 h}": "can never end",
    "rest: {until: {current_below: 1 A}}": "no current flows",
    "charge: {current: 1 A}": "can never end",
    "charge: {current: 1 A, voltage: 14 V, until: {voltage_above: 14.2 V}}": "held at 14 V",
    "discharge: {current: 1 A, until: {voltage_above: 11 V}}": "use `voltage_below`",
    "discharge: {current: 1 A, until: {current_below: 0.1 A}}": "does not fall",
    "chamber: {setpoint: 60 degC, until: {battery_below: 25 degC}}": "held at 60 degC",
    "rest: {for: 2 h, timeout: 1 h}": "would always trip",
    "discharge: {current: 1C, until: {voltage_below: 9 V}}": "`undervoltage` limit of 9.35 V",
    "charge: {current: 1 A, voltage: 16 V, for: 1 h}": "`overvoltage` limit of 15.2 V",
    "chamber: 75 degC": "temperature limit of 70 degC",
    "chamber: {setpoint: }": "expected a temperature",
    "repeat: {steps: [rest: 1 h]}": "give it `times`",
    "repeat: {until: {capacity_below: 5 %}, steps: [rest: 1 h]}": "`capacity_check` among its steps",
    "repeat: {until: {resistance_above: 50 %}, steps: [pulse: 9 A]}": "over 100 %",
    "repeat: {times: 2, as: step, steps: [rest: 1 h]}": "already a column",
    "repeat: {times: 2, as: a b, steps: [rest: 1 h]}": "cannot name a column",
    "repeat: {times: 2, as: n, steps: [for_each: {as: N, in: 1, steps: [wait]}]}": "already counts",
    "repeat: {times: true, steps: [rest: 1 h]}": "whole number",
    "repeat: {times: 2, steps: []}": "expected a list of steps",
    "do: nothing": "unknown procedure",
    "sine_sweep: {frequencies: 5 MHz, max_current: 1 A}": "mHz is not MHz",
    "multitone: {frequencies: [1 Hz, 20 uHz], max_current: 1 A}": "split the tones",
    "multitone: {frequencies: [1 mHz, -1 mHz], max_current: 1 A}": "listed twice",
    "pulse: {current: 9 A, for: 10 ms}": "at least 0.2 s",
    "firmware: {program: capacity_test, current: 1C, cycles: 3}": "`cycles` goes with",
    "profile: absent.csv": "absent.csv",
    "Discharge at C25 for 1 hour": "write `C/25` or `25C`",
    "Charge at -1 A for 1 hour": "more than zero",
    "Hold at 1 A for 1 hour": "`Hold` takes a voltage",
    "Charge at 2 Ohm for 1 hour": "not a resistance",
    "Rest a while": "not a step sentence",
    "charge: {current: 1 A, power: 5 W, for: 1 h}": "exactly one of `current` and `power`",
    "chamber: {setpoint: off, ramp: 1 K/min}": "needs a temperature",
    "chamber: {setpoint: 30 degC, ramp: 1 K}": "such as `1 K/min`",
    "rest: {until: {time_of_day: 25:00}}": "from `00:00` to `23:59`",
    "discharge: {current: 1C, save: {x: volts}}": "must be `discharge_ah`",
    "discharge: {current: 1C, save: {last_capacity: discharge_ah}}": "kept by the run itself",
    "discharge: -C/3 of last_capacity": "expected a percentage",
    "if: {when: {}, steps: [wait]}": "needs a condition",
    "if: {steps: [wait]}": "needs `when`",
    "if: {when: {every: often}, steps: [wait]}": "`7 d` or `50 passes`",
    "if: {when: {every: 0}, steps: [wait]}": "from 1 to",
    "if: {when: {every: 2}, steps: [wait], else: }": "expected a list of steps",
    "if: {when: {voltage_below: 5 V}, steps: [wait]}": "`undervoltage` limit",
    "repeat: {until: {every: 7 d}, steps: [wait]}": "unknown key `every`",
    "repeat: {until: {throughput: 1 Ah}, steps: [wait]}": "a step that charges or discharges",
    "repeat: {until: {voltage_below: 10 V}, steps: [discharge: 1C]}": "10.5 V or more",
    "repeat: {until: {voltage_above: 15 V}, steps: [bulk_charge: 1 h]}": "14.4 V or less",
}
SAVES = "discharge: {current: 1C, save: {out: discharge_ah, amps: current_a}}"


def test_mistakes_of_shape_and_of_meaning_come_together_one_to_a_line():
    found = mistakes(*WRONG)
    assert [each.line for each in found] == list(range(FIRST, FIRST + len(WRONG)))
    for problem, cause in zip(found, WRONG.values(), strict=True):
        assert cause in problem.message


@pytest.mark.parametrize(
    ("steps", "more", "cause"),
    [
        (["set_soc: {to: 85 %, current: 5 A}"], {}, "put a charge before"),
        (["bulk_charg: 3 h", "set_soc: {to: 85 %, current: 5 A}"], {}, "did you mean `bulk_charge`"),
        (["soak: 1 h"], {}, "chamber is off"),
        (["discharge: C/3 of last_capacity", "capacity_check"], {}, "put a `capacity_check` before this"),
        (["bulk_charge: {until: {charge: 108 % of last_discharge}}"], {}, "put a discharge before this"),
        (["discharge: C/2 of out", SAVES], {}, "put the step that saves it before this"),
        ([SAVES, "discharge: C/2 of outt"], {}, "did you mean `out`?"),
        ([SAVES, "discharge: 50 % of out"], {}, "such as `C/2 of out`"),
        ([SAVES, "discharge: C/2 of amps"], {}, "such as `50 % of amps`"),
        ([SAVES, "discharge: {current: 1C, save: {out: current_a}}"], {}, "use two names"),
        (["rest: {for: 1 h, save: {x: charge_ah}}"], {}, "gives no `charge_ah`"),
        (["repeat: {times: 2, until: {throughput: 9 % of x}, steps: [pulse: 1C]}"], {}, "`x` is not a"),
        (["wait"], {"head": HEAD.replace("30 A", "C/2 of last_capacity")}, "only a step can use"),
        (["rest: $5"], {}, "expected a time"),
        (["bulk_charge: 1 h", "chamber: -30 degC"], {}, "at -30 degC, 15.3 V"),
        (["rest:\n    for: 1 h"], {}, "indent it further"),
        (["do: a"], {"tail": "procedures: {a: [do: b], b: [do: a]}"}, "calls itself (a -> b -> a)"),
        (["wait"], {"tail": "procedures: {unused: [rest: 3, rest: $time]}"}, "no unit"),
        (["wait"], {"tail": "defaults: {prbs: {bits: 2}}"}, "bits: must be"),
        (["wait"], {"tail": "parameters: {groups: 2}", "parameters": {"group": "3"}}, "--set group: "),
        (
            ["rest: $t"],
            {"tail": "parameters: {t: 1 h}", "parameters": {"t": "3"}},
            "--set t: for: `3` has no",
        ),
        (["wait"], {"head": HEAD.replace("  overvoltage: 15.2 V\n", "")}, "needs `overvoltage`"),
        (["wait"], {"head": HEAD.replace("  undervoltage: 9.35 V\n", "")}, "needs `undervoltage`"),
        (["wait"], {"head": HEAD.replace("  battery_temperature: 70 degC\n", "")}, "needs `battery_temp"),
        (["wait"], {"head": HEAD.replace("-18", "18")}, "small and negative"),
        (
            ["discharge: 1C"],
            {"head": HEAD.replace("steps:", "  discharge_current: 60 A\nsteps:")},
            "65 A is over",
        ),
    ],
)
def test_one_mistake_gives_one_message(steps, more, cause):
    [problem] = mistakes(*steps, **more)
    assert cause in str(problem)


def test_steps_are_checked_though_the_battery_is_wrong():
    assert [each.line for each in mistakes("rest: 3", head=HEAD.replace("65 Ah", "65"))] == [2, FIRST]


@pytest.mark.parametrize(("calls", "depth", "cause"), [(10, 6, "over 5,000 steps"), (1, 30, "nested more")])
def test_the_compiled_size_is_bounded(calls, depth, cause):
    procedures = "".join(f"  p{n}: [{f'do: p{n + 1}, ' * calls}]\n" for n in range(depth))
    [problem] = mistakes("do: p0", tail=f"procedures:\n{procedures}  p{depth}: [wait]\n")
    assert cause in problem.message


@pytest.mark.parametrize(("text", "cause"), OVERSIZED)
def test_a_file_past_a_limit_is_refused(tmp_path, text, cause):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(BadInput, match=rf"c\.yaml.*{cause}"):
        load(tmp_path / "c.yaml")


DEBRIS = [
    *"{}[]:,-#&*!|>'\"%@$\t\n?",
    "",
    "0",
    "-1",
    "1e999",
    "null",
    "true",
    "[]",
    "{}",
    "0 V",
    "C/0",
    "<<",
    "\\",
]


def damaged(text, chance):
    """The text with a few words or lines dropped, swapped or replaced."""
    pieces = chance.choice([re.findall(r"[\w.$/]+|.", text, re.DOTALL), text.splitlines(keepends=True)])
    for _ in range(chance.randint(1, 3)):
        pieces[chance.randrange(len(pieces))] = chance.choice(chance.choice([DEBRIS, pieces]))
    return "".join(pieces)


@pytest.mark.parametrize("rounds", [300, pytest.param(3000, marks=pytest.mark.slow)])
def test_a_damaged_file_gives_a_program_or_a_message(rounds):
    chance = random.Random(rounds)
    texts = [path.read_text("utf-8") for path in sorted(shipped("schedules").glob("*.yaml"))]
    texts = [re.sub("#.*", "", each) for each in texts] + [HEAD + f"  - {each}\n" for each in WRONG][::3]
    accepted = 0
    for _ in range(rounds):
        try:
            program = compile_source(CampaignSource("f", damaged(chance.choice(texts), chance)))
        except BadInput as error:
            assert error.problems
            continue
        accepted += 1
        for drive in (phase.drive for step in program.steps() for phase in step.phases if phase.drive):
            assert drive.high_a <= 0 or drive.ceiling_v < program.limits.overvoltage_v
            assert drive.low_a >= 0 or drive.cutoff_v >= min(u.below_v for u in program.limits.undervoltage)
    assert 0 < accepted < rounds
