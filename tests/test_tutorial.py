"""The tutorial, followed from top to bottom: each file is saved, and each command is given."""

import os
import re
import shlex
import subprocess
from contextlib import ExitStack
from pathlib import Path
from urllib.request import urlopen

import pytest

from tests.support import ROOT, cli, eventually, started

BLOCKS = re.findall(r"(?s)```(yaml|sh)\n(.*?)```", (ROOT / "docs/tutorial.md").read_text())
READY = {"emulate": r"Emulating", "serve": r"http://127\.0\.0\.1:\d+/"}  # what each prints once it is up


class Terminal:
    def __init__(self, folder, stack):
        self.folder, self._stack = folder, stack
        self.env = {key: value for key, value in os.environ.items() if not key.startswith("ORCHESTRATOR_")}
        self.printed = {}  # by command, in order

    def save(self, text):
        name = re.match(r"# (\S+)", text)[1]
        (self.folder / name).write_text(text.replace("port: 8420", "port: 0"))

    def give(self, line):
        program, *words = shlex.split(line, comments=True)
        if program == "cd":
            self.folder /= words[0]
        elif program == "export":
            self.env.update([words[0].split("=")])
        else:
            run = self._start if "# leave it running" in line else self._finish
            self.printed.setdefault(words[0], []).append(run(line, words))

    def _finish(self, line, words):
        done = cli(*words, cwd=self.folder, env=self.env)
        expected = re.search(r"# exit status (\d)", line)
        assert done.returncode == (int(expected[1]) if expected else 0), f"{line}\n{done.stdout}{done.stderr}"
        return done.stdout

    def _start(self, line, words):
        log = Path(self.folder, f"{words[0]}.log")
        options = {"stdout": self._stack.enter_context(log.open("w")), "stderr": subprocess.STDOUT}
        process = self._stack.enter_context(started(*words, cwd=self.folder, env=self.env, **options))

        def ready():
            assert process.poll() is None, f"{line}\n{log.read_text()}"
            return re.search(READY[words[0]], log.read_text())

        return eventually(ready)[0]


@pytest.mark.slow
def test_the_tutorial_does_what_it_says(tmp_path):
    with ExitStack() as stack:
        terminal = Terminal(tmp_path, stack)
        for language, text in BLOCKS:
            if language == "yaml":
                terminal.save(text)
            else:
                for line in text.splitlines():
                    terminal.give(line)
        printed, folder = terminal.printed, terminal.folder
        eventually(lambda: b"small-vrla" in urlopen(printed["serve"][0], timeout=30).read())

    assert len(printed["export"][0].splitlines()) == 1 + 3
    assert "small-vrla" in (folder / "report.html").read_text()
    assert "permit" in printed["check"][1]
    assert "lid_degc" in (folder / "samples.csv").read_text().splitlines()[0]
    assert "tripped on sensor" in printed["status"][0]
    assert ",trip," in printed["export"][2]
    assert printed["run"][2].startswith("Run 2")
    assert "small-vrla" in printed["runs"][0]
