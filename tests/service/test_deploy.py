import re
import shlex
import shutil
import subprocess

import pytest

from orchestrator.service.config import load_config
from tests.service.station import give
from tests.support import ROOT

UNIT = ROOT / "deploy" / "orchestrator.service"


def values(key):
    return [line.partition("=")[2] for line in UNIT.read_text().splitlines() if line.startswith(f"{key}=")]


def test_systemd_finds_nothing_wrong_with_the_unit():
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd-analyze is not installed")
    said = subprocess.run(["systemd-analyze", "verify", UNIT], capture_output=True, text=True)
    # An unknown key is only a warning, and other units of this machine may draw some too.
    assert said.returncode == 0 and UNIT.name not in said.stderr, said.stderr


@pytest.mark.parametrize(("key", "verb"), [("ExecStart", "serve"), ("ExecStopPost", "safe")])
def test_the_units_commands_exist(key, verb, tmp_path):
    [[_, program, *arguments, _config]] = map(shlex.split, values(key))
    assert (program, arguments[0]) == ("orchestrator", verb)
    said = give(*arguments, tmp_path / "none.yaml")
    assert said.status == 2 and said.words.startswith(f"{tmp_path}/none.yaml: there is no such file\n")


def test_neither_a_missing_backup_disk_nor_a_slow_network_keeps_the_unit_from_starting():
    paths = re.findall(r"(?m)^ +ReadWritePaths=(.*)", (ROOT / "docs" / "install.md").read_text())
    assert paths and all(each.startswith("-") for each in paths + values("ReadWritePaths"))
    assert not {"network-online.target", "time-sync.target"} & set(" ".join(values("After")).split())


def test_the_unit_and_the_example_agree_on_the_database_and_the_secrets():
    example = ROOT / "deploy" / "daemon.yaml"
    assert values("ExecStartPre")[0].endswith(f" {load_config(example).db}")
    named = {each.split()[0].rstrip("}") for each in example.read_text().split("$CREDENTIALS_DIRECTORY/")[1:]}
    assert named and named <= {each.partition(":")[0] for each in values("LoadCredential")}
