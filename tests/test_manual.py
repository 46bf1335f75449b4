"""The manual's files load, its commands parse, and its links lead somewhere."""

import math
import re
import shlex

import pytest
import typer
from ruamel.yaml import YAML

from orchestrator.campaign.step_registry import WORDS
from orchestrator.cli.app import app
from orchestrator.engine.rules.rule import Poll
from orchestrator.rig.file import parse_rig
from orchestrator.rig.modbus.checks import parse_map
from orchestrator.rig.rig import Rig
from orchestrator.rig.visa.profile import parse_profile
from orchestrator.service.config import load_config
from tests.support import ROOT, campaign, compiled

PAGES = {path: path.read_text() for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}
PACKAGES = [path.parent.name for path in sorted(ROOT.glob("orchestrator/*/__init__.py"))]
FOLDERS = "|".join(["deploy", "docs", "migrations", "schedules", "tests", *PACKAGES])


def found(pattern):
    return [
        pytest.param(path, match[1], id=f"{path.name}:{text.count(chr(10), 0, match.start()) + 1}")
        for path, text in PAGES.items()
        for match in re.finditer(pattern, text)
    ]


@pytest.mark.parametrize(("page", "block"), found(r"(?s)```yaml\n(.*?)```"))
def test_yaml_examples(page, block, tmp_path):
    """A first line such as `# rig` says what it is. The tutorial's files have a test of their own."""
    kind = re.match(r"(?:# (campaign|rig|profile|daemon)(?![\w.]))?", block)[1]
    if kind == "campaign":
        assert compiled(block).instructions
    elif kind == "rig":
        rig_file = parse_rig(block, page.name)
        assert Rig(rig_file).backstops(rig_file.channels[0].name)
    elif kind == "profile":
        assert (parse_map if "registers:" in block else parse_profile)(block, page.name)
    elif kind == "daemon":
        (tmp_path / "daemon.yaml").write_text(block)
        assert load_config(tmp_path / "daemon.yaml").db
    else:
        assert isinstance(YAML(typ="safe").load(block), dict | list)


@pytest.mark.parametrize(
    ("page", "line"),
    found(r"(?m)(?:^\s*(?:\$ |sudo (?:-u \w+ )?)?(?:\S*/bin/)?|`)orchestrator (?!emulator`)([a-z][^`\n]*)"),
)
def test_commands_and_flags_exist(page, line):
    command, words = typer.main.get_command(app), shlex.split(re.split(r" (?:[|>&#]|&&) | &$|\\$", line)[0])
    while words and hasattr(command, "commands") and not words[0].startswith("-"):
        command = command.commands[words.pop(0)]
    flags = {word.strip("[]").split("=")[0] for word in words if re.match(r"\[?--?[a-z]", word)}
    assert flags <= {"--help", *(flag for each in command.params for flag in each.opts)}


@pytest.mark.parametrize(("page", "link"), found(r"\]\((?!https?:)([^)]+)\)"))
def test_links(page, link):
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    assert target.exists()
    if anchor:
        headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
        assert anchor in {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(docs/([\w-]+\.md)", PAGES[ROOT / "README.md"].partition("## Manual")[2]))
    assert listed == {path.name for path in ROOT.glob("docs/*.md")}


@pytest.mark.parametrize(("page", "path"), found(rf"`((?:{FOLDERS})/[\w./-]*)`"))
def test_paths_in_the_repository_exist(page, path):
    assert (ROOT / path).exists() or (ROOT / "orchestrator" / path).exists()


def example(name):
    """A class from the page on extending."""
    blocks = re.findall(r"(?s)```python\n(.*?)```", PAGES[ROOT / "docs/extending.md"])
    names = {"__name__": __name__}
    exec(next(each for each in blocks if f"class {name}" in each), names)
    return names[name]


def test_the_example_of_a_step_word(monkeypatch):
    monkeypatch.setitem(WORDS, "trickle", example("Trickle"))
    (phase,) = compiled(campaign("trickle: 2 h")).instructions[0].phases
    assert (phase.drive.high_a, phase.drive.ceiling_v) == (0.65, 13.65)


def test_the_example_of_an_interlock():
    rule = example("TooCold")({})
    found = [rule.check(Poll(dt=30, hottest_degc=degc)) for degc in (-31, math.nan, -31, -31, -31, -29)]
    assert [each and each.cause for each in found] == [None, None, None, None, "too_cold", None]
