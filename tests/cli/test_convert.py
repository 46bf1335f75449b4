"""The protocols were written by aurora-unicycler itself: see tests/importers/protocols/write.py."""

import json

import pytest
from pytest import approx

from orchestrator.campaign.load import load
from orchestrator.cli.convert import convert
from orchestrator.errors import BadInput
from tests.support import ROOT, rehearsed, rows

PROTOCOLS = ROOT / "tests/importers/protocols"
REST = {"step": "open_circuit_voltage", "until_time_s": 60}


def current(**keys):
    return {"step": "constant_current", **keys}


def loop(to, count=2):
    return {"step": "loop", "loop_to": to, "cycle_count": count}


@pytest.fixture
def converted(tmp_path):
    def converted(name="cycling", capacity=None, indent="\t", **sections):
        source = PROTOCOLS / f"{name}.json"
        if sections:
            protocol = json.loads(source.read_text()) | sections
            source = tmp_path / "protocol.json"
            source.write_text(json.dumps(protocol, indent=indent, separators=(",", ":")))
        convert(source, tmp_path / "campaign.yaml", capacity)
        return tmp_path / "campaign.yaml"

    return converted


def currents(path):
    return [step.phases[0].drive.high_a for step in load(path).steps() if step.phases[0].drive]


def test_the_cell_its_limits_and_its_sampling_carry_over(converted):
    program = load(converted())
    limits = program.limits
    assert (program.battery.id, program.battery.capacity_ah) == ("cell-7", 2)
    assert (limits.overvoltage_v, limits.charge_a, limits.discharge_a, limits.step_charge_ah) == (
        4.4,
        3,
        4,
        2.6,
    )
    assert [(rule.below_v, rule.held_s) for rule in limits.undervoltage] == [(2.7, 2)]
    assert (program.sample_on_v, program.sample_on_a) == (0.01, 0.05)
    assert next(iter(program.steps())).label == 'settle: "$1" #°🔋'


@pytest.mark.slow
def test_the_campaign_runs_the_protocols_steps_in_order(converted, tmp_path):
    engine = rehearsed(converted(), tmp_path / "run.db")
    charge = [("charge", "voltage_above"), ("charge", "current_below")]
    block = [*charge, ("discharge", "voltage_below")] * 3 + [("discharge", "current_below")]
    assert rows(engine, "select kind, ended_by from steps order by step")[1:] == block * 2
    engine.dispose()


def test_a_template_needs_a_capacity_and_says_what_was_assumed(converted, capsys):
    with pytest.raises(BadInput, match="--capacity 45mAh"):
        converted("template")
    path = converted("template", "45 mAh")
    assert currents(path) == approx([0.0225, 0.0225, -0.0045, 0.002, -0.0045])
    for text in (capsys.readouterr().out, path.read_text()):
        assert "no `max_voltage_V`: 4.326 V" in text
    with pytest.raises(BadInput, match="already exists"):
        converted("template", "45 mAh")


def test_values_may_be_text_and_a_rate_wins_over_a_current(converted):
    method = [
        current(rate_C="2C/4", current_mA=5, until_time_s="", until_voltage_V="4.1"),
        current(rate_C="D/4", until_time_s="1e2", until_voltage_V=0),
        {"step": "constant_voltage", "voltage_V": 4.1, "until_rate_C": -0.05},
    ]
    assert currents(converted(method=method, indent=None)) == [1, -0.5, 1]


def test_each_step_that_cannot_be_run_is_refused_by_name(converted, tmp_path):
    with pytest.raises(BadInput) as refusal:
        converted("potentiostat")
    sweep, scan = str(refusal.value).splitlines()
    assert "potentiostat.json:28: step 2, `impedance_spectroscopy`" in sweep
    assert "`amplitude_V`" in sweep and "up to 1 Hz" in sweep
    assert "step 3, `voltage_scan`" in scan
    assert not (tmp_path / "campaign.yaml").exists()


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"method": [REST, REST, loop(1), REST, loop(2)]}, "step 5, `loop`: .* not cross"),
        ({"method": [REST, loop(2)]}, "must lead back"),
        ({"method": [REST, loop(0)]}, "must lead back"),
        ({"method": [REST, loop("start")]}, '"start", but 0 tags'),
        ({"method": [{"step": "dance"}]}, "dance"),
        ({"method": [REST | {"until_degc": 3}]}, "unknown key .until_degc"),
        ({"method": [current(rate_C="1C", until_time_s=5)]}, "rate_C: expected a number"),
        ({"method": [current(rate_C="C/0", until_time_s=5)]}, "divided by zero"),
        ({"method": [current(rate_C=1)]}, "needs `until_time_s` or `until_voltage_V`"),
        ({"method": [current(rate_C=2, until_time_s=5)]}, "as a campaign: .*over the `charge_current` limit"),
        ({"method": [REST], "safety": {}}, "add `max_voltage_V` to `safety`"),
        ({"safety": {"min_current_mA": 1}}, "must be below zero"),
    ],
)
def test_a_mistake_is_refused_with_its_line_and_cause(converted, sections, words):
    with pytest.raises(BadInput, match=rf"protocol\.json:\d+: .*{words}"):
        converted(**sections)


@pytest.mark.parametrize(
    ("text", "words"), [('{\n"record": }', ":2: this is not valid JSON"), ("[" * 9000, "deeply")]
)
def test_a_file_that_is_not_json_is_refused(tmp_path, text, words):
    (tmp_path / "protocol.json").write_text(text)
    with pytest.raises(BadInput, match=words):
        convert(tmp_path / "protocol.json")
