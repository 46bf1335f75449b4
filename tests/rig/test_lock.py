"""No address here is contacted: the lock only compares them."""

import os
import subprocess
import sys
from itertools import count
from uuid import uuid4

import pytest

from orchestrator.errors import Failure
from orchestrator.rig.file import parse_rig
from orchestrator.rig.lock import exclusive

PORT = 1025 + os.getpid() % 9000  # under the range that the kernel hands to other tests' servers
SERIAL = f"T{uuid4().hex}"


def text(*addresses):
    entries = [
        f'{{profile: rigol-dl3021, visa: "{each}"}}'
        if "::" in each
        else f'{{profile: oracle-200e, modbus: {{url: "{each}", unit: {index + 1}}}}}'
        for index, each in enumerate(addresses)
    ]
    devices = ", ".join(f"d{index}: {entry}" for index, entry in enumerate(entries))
    return f"station: s\ndevices: {{{devices}}}\nchannels: [{{name: a, devices: [d0]}}]"


def clash(one, other):
    with exclusive(parse_rig(text(one), "one.yaml")):
        try:
            with exclusive(parse_rig(text(other), "other.yaml")):
                return False
        except Failure as error:
            assert "another process is driving d0" in str(error)
            return True


@pytest.mark.parametrize("platform", ["linux", "darwin"])
@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        (f"tcp://127.0.0.1:{PORT}", f"rtu+tcp://LocalHost:{PORT}", True),
        (f"tcp://127.0.0.1:{PORT}", f"TCPIP0::localhost::{PORT}::SOCKET", True),
        (f"tcp://127.0.0.1:{PORT}", f"tcp://127.0.0.1:{PORT + 1}", False),
        (f"USB0::0x0957::0x0F18::{SERIAL}::0::INSTR", f"usb::2391::3864::{SERIAL}::instr", True),
        (f"USB0::0x0957::0x0F18::{SERIAL}::INSTR", f"USB0::0x0957::0x0F18::{SERIAL}2::INSTR", False),
        ("GPIB0::29::INSTR", "GPIB::29", True),
        ("GPIB0::29::INSTR", "GPIB1::29::INSTR", False),
        ("TCPIP::192.0.2.99::INSTR", "TCPIP0::192.0.2.99::5025::SOCKET", True),
        ("TCPIP::192.0.2.99::gpib0,5::INSTR", "TCPIP::192.0.2.99::gpib0,6::INSTR", False),
    ],
    ids=count(),  # the addresses differ from process to process
)
def test_spellings_of_one_address(one, other, same, platform, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "platform", platform)
    monkeypatch.setattr("orchestrator.rig.lock.FOLDER", tmp_path)
    assert clash(one, other) == same


def test_a_serial_port_through_a_link_or_through_visa(tmp_path):
    (tmp_path / "cycler").symlink_to(tmp_path / "ttyUSB0")
    assert clash(f"rtu://{tmp_path}/cycler", f"rtu://{tmp_path}/ttyUSB0?baud=19200")
    assert clash(f"rtu://{tmp_path}/cycler", f"ASRL{tmp_path}/ttyUSB0::INSTR")


def test_a_refused_process_keeps_nothing_and_a_killed_one_lets_go(tmp_path):
    taken, free = f"rtu://{tmp_path}/z", f"rtu://{tmp_path}/a"
    holder = (
        "import sys; from orchestrator.rig.file import parse_rig\n"
        "from orchestrator.rig.lock import exclusive\n"
        "with exclusive(parse_rig(sys.argv[1], 'rig')): print(flush=True); input()"
    )
    command = [sys.executable, "-c", holder, text(taken, taken)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        with pytest.raises(Failure, match="driving d1"), exclusive(parse_rig(text(free, taken), "rig")):
            pass
        process.kill()
    assert not clash(free, taken)
