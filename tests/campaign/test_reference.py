"""The manual's tables of words and keys say what the models accept."""

import re
from typing import Annotated

import pytest
from pydantic import TypeAdapter
from ruamel.yaml import YAML

from orchestrator.campaign.endings import StepWord, Until, Word
from orchestrator.campaign.flow_words import When
from orchestrator.campaign.limits import LimitsSection
from orchestrator.campaign.sections import BatterySection, Campaign
from orchestrator.campaign.step_registry import WORDS
from tests.support import ROOT


def tables(page, first_heading):
    """The cells of each row in the tables whose first column has this heading, by section."""
    found, section, heading = {}, "", None
    for line in (ROOT / "docs" / page).read_text("utf-8").splitlines():
        section = line[3:] if line.startswith("## ") else section
        cells = [cell.strip() for cell in line.split("|")[1:-1]] if line.startswith("|") else None
        if cells and heading == first_heading and not cells[0].startswith("---"):
            found.setdefault(section, []).append(cells)
        heading = cells and (heading or cells[0])
    return found


def keys(cell):
    """Each key with its star and, if that is a literal value, its default."""
    pattern = r"`(\w+)`(\*?)(?: \((?:`(.*?)`|.*?)\))?"
    return {key: (star, default) for key, star, default in re.findall(pattern, cell)}


def fields(model):
    return {field.alias or name: field for name, field in model.model_fields.items()}


def assert_default(field, written):
    if written:
        adapter = TypeAdapter(Annotated[(field.annotation, *field.metadata, None)])
        assert adapter.validate_python(YAML(typ="safe", pure=True).load(written)) == field.default
    else:
        assert field.is_required() or not field.default or hasattr(field.default, "model_dump")


WORD_ROWS = {
    word: keys(row[1])
    for page in ("steps.md", "control-flow.md")
    for rows in tables(page, "word").values()
    for row in rows
    for word in keys(row[0])
}


def test_every_word_has_a_row():
    assert WORD_ROWS.keys() == WORDS.keys()


@pytest.mark.parametrize("word", WORDS)
def test_a_word_s_row_has_its_keys_shorthand_and_defaults(word):
    model, row = WORDS[word], WORD_ROWS[word]
    shared = {*fields(StepWord), "for", "until"} if issubclass(model, StepWord) else set(fields(Word))
    assert fields(model).keys() - shared <= row.keys() <= fields(model).keys()
    assert "".join(key for key, (star, _) in row.items() if star) == model.shorthand
    for key, (_, default) in row.items():
        assert_default(fields(model)[key], default)


@pytest.mark.parametrize(
    ("page", "section", "model", "inherited"),
    [
        ("campaigns.md", "Top level", Campaign, ()),
        ("campaigns.md", "battery", BatterySection, ()),
        ("campaigns.md", "limits", LimitsSection, ()),
        ("steps.md", "Keys of every step", StepWord, ()),
        ("steps.md", "Ending a step", Until, ()),
        ("control-flow.md", "Conditions", When, fields(Until)),
    ],
)
def test_a_section_s_table_has_its_keys_and_defaults(page, section, model, inherited):
    listed = {key: (each, row) for row in tables(page, "key")[section] for key, each in keys(row[0]).items()}
    assert listed.keys() == fields(model).keys() - set(inherited)
    for key, ((_, default), row) in listed.items():
        if len(row) == 3:
            assert (row[1] == "required") == fields(model)[key].is_required()
            default = row[1][1:-1] if row[1].startswith("`") else ""
        assert_default(fields(model)[key], default)


def test_every_schedule_is_listed_with_its_parameters():
    rows = [row for each in tables("schedules.md", "file").values() for row in each]
    assert {row[0].strip("`"): set(keys(row[2])) for row in rows} == {
        path.stem: set(YAML(typ="safe", pure=True).load(path)["parameters"])
        for path in (ROOT / "schedules").glob("*.yaml")
    }
