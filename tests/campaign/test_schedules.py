import json

import pytest
from jsonschema import Draft202012Validator
from ruamel.yaml import YAML

from orchestrator.campaign.load import load
from orchestrator.campaign.schema import json_schema
from orchestrator.model.program import Loop
from orchestrator.shipped import shipped
from tests.campaign.shortened import SHORT
from tests.campaign.writing import HEAD, ends

FOLDER = shipped("schedules")
SCHEMA = json.loads((FOLDER / "campaign.schema.json").read_text("utf-8"))


def accepted(text):
    return Draft202012Validator(SCHEMA).is_valid(YAML(typ="safe", pure=True).load(text))


def test_the_published_schema_is_current():
    Draft202012Validator.check_schema(SCHEMA)
    assert json_schema() == SCHEMA, (
        "run: python -m orchestrator.campaign.schema > schedules/campaign.schema.json"
    )


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.yaml")), ids=lambda path: path.stem)
def test_every_schedule_loads_in_full_and_shortened_and_fits_the_schema(path):
    assert load(path).name == load(path, SHORT[path.stem]).name == path.stem
    assert accepted(path.read_text("utf-8"))


@pytest.mark.parametrize("step", ["rset: 1 h", "rest: {four: 1 h}", "rest: 3", "prbs: {mode: both}"])
def test_the_schema_catches_mistakes(step):
    assert accepted(HEAD + "  - rest: 1 h")
    assert not accepted(HEAD + f"  - {step}")


def outline(program):
    return [
        (each.name, each.times, each.until)
        if isinstance(each, Loop)
        else (
            each.kind,
            each.label,
            each.chamber,
            [(p.drive and vars(p.drive), ends(p)) for p in each.phases],
        )
        for each in program.instructions
        if hasattr(each, "line")
    ]


def test_our_aging_schedule_is_the_reference_campaign(shared):
    path = shared / "examples" / "aging.yaml"
    reference, ours = load(path), load(FOLDER / "aging.yaml")
    assert (outline(ours), ours.limits, ours.battery) == (
        outline(reference),
        reference.limits,
        reference.battery,
    )
    assert accepted(path.read_text("utf-8"))
