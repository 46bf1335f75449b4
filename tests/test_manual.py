"""The manual's files load, its commands parse, and its links lead somewhere."""

import re
import shlex

import pytest
import typer
from ruamel.yaml import YAML

from orchestrator.cli.app import app
from orchestrator.rig.file import parse_rig
from orchestrator.rig.modbus.profile import parse_map
from orchestrator.rig.rig import Rig
from orchestrator.rig.visa.profile import parse_profile
from orchestrator.service.config import load_config
from tests.support import ROOT, cli, compiled

PAGES = {path: path.read_text() for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def found(pattern):
    return [
        pytest.param(path, match[1], id=f"{path.name}:{text.count(chr(10), 0, match.start()) + 1}")
        for path, text in PAGES.items()
        for match in re.finditer(pattern, text)
    ]


@pytest.mark.parametrize(("page", "block"), found(r"(?s)```yaml\n(.*?)```"))
def test_yaml_examples(page, block, tmp_path):
    kind = re.match(r"(?:# (campaign|rig|profile|daemon)\b)?", block)[1]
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
    listed = set(re.findall(r"\(docs/([\w-]+\.md)", PAGES[ROOT / "README.md"]))
    assert listed == {path.name for path in PAGES} - {"README.md"}


@pytest.mark.slow
def test_the_readmes_campaign_and_its_commands_run(tmp_path, monkeypatch):
    for name in ("ORCHESTRATOR_DB", "ORCHESTRATOR_CONFIG"):
        monkeypatch.delenv(name, raising=False)
    blocks = dict(re.findall(r"(?s)```(yaml|sh)\n(.*?)```", PAGES[ROOT / "README.md"]))
    (tmp_path / "mine.yaml").write_text(blocks["yaml"])
    said = {}
    for line in blocks["sh"].splitlines():
        _, *words = shlex.split(line, comments=True)
        done = cli(*words, cwd=tmp_path)
        assert done.returncode == 0, f"{line}\n{done.stderr}"
        said[words[0]] = done.stdout
    assert len(said["export"].splitlines()) == 1 + 3
    assert "small-vrla" in (tmp_path / "report.html").read_text()
