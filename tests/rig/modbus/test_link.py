"""The bytes on the wire, and each way in which a reply can be wrong."""

import os
import threading

import pytest

from orchestrator.rig.modbus.errors import Garbled, ModbusError, ModbusRefusal, Silent
from orchestrator.rig.modbus.link import ModbusLink
from orchestrator.rig.modbus.options import parse_url
from tests.rig.wire import Socket, Table, Terminal, rtu, script

RTU = pytest.mark.parametrize("scheme", ["rtu", "rtu+tcp"])
SOON, AMPLE = 0.15, 5.0  # for a reply that will not come, and for one that will
ASK_NAME, NO_NAME = rtu("01 2b 0e 01 00"), rtu("01 ab 01")
hexed = bytes.fromhex


@pytest.fixture
def linked(line, closing):
    def make(scheme, answer):
        far = line(scheme, answer)
        return closing(ModbusLink(parse_url(far.url))), far

    return make


@RTU
def test_the_documented_rtu_exchange(linked, scheme):
    link, far = linked(scheme, script(hexed("01 03 02 00 EB F8 0B")))
    assert link.read(1, "holding", 100, 1, AMPLE) == [235]
    assert far.heard == [hexed("01 03 00 64 00 01 C5 D5")]


def test_tcp_frames_count_their_transactions(linked):
    replies = "0001 0000 0005 07 03 02 00EB", "0002 0000 0007 07 04 04 0001 FFFF"
    link, far = linked("tcp", script(*map(hexed, replies)))
    assert link.read(7, "holding", 100, 1, AMPLE) == [235]
    assert link.read(7, "input", 2, 2, AMPLE) == [1, 65535]
    assert far.heard == [hexed("0001 0000 0006 07 03 0064 0001"), hexed("0002 0000 0006 07 04 0002 0002")]


def test_bits_and_writes(linked):
    table = Table(dict.fromkeys(range(12), 0) | {1: 1, 9: 1})
    link, _ = linked("rtu", table.rtu)
    assert link.read(1, "coil", 0, 10, AMPLE) == [0, 1, 0, 0, 0, 0, 0, 0, 0, 1]
    assert link.read(1, "discrete", 1, 1, AMPLE) == [1]
    link.write(1, "coil", 3, [1], AMPLE)
    link.write(1, "holding", 4, [65336], AMPLE)
    link.write(1, "holding", 5, [0x3F80, 0x20C5], AMPLE)
    assert table.requests == [
        "01 00 00 00 0a",
        "02 00 01 00 01",
        "05 00 03 ff 00",
        "06 00 04 ff 38",
        "10 00 05 00 02 04 3f 80 20 c5",
    ]


def test_a_returned_exception_is_raised_and_not_retried(linked):
    link, far = linked("rtu", script(rtu("01 83 02")))
    with pytest.raises(ModbusRefusal, match="address 100: illegal address"):
        link.read(1, "holding", 100, 1, AMPLE)
    assert len(far.heard) == 1


@RTU
@pytest.mark.parametrize(
    "spoilt",
    [hexed("01 03 04 00 01 00 02 00 00"), rtu("01 03 02 00 01"), hexed("01 03 04 00"), b"\xff" * 40],
    ids=["bad crc", "too few registers", "cut short", "noise"],
)
def test_a_garbled_read_is_asked_again(linked, scheme, spoilt):
    link, _ = linked(scheme, script(spoilt, NO_NAME, rtu("01 03 04 00 07 00 08")))
    assert link.read(1, "holding", 0, 2, SOON) == [7, 8]
    assert link.retriers[1].count == 1


def test_a_read_has_three_tries(linked):
    link, far = linked("tcp", lambda request: b"\xff" * 12)
    with pytest.raises(Garbled):
        link.read(1, "holding", 0, 2, 0.05)
    assert len(far.heard) == 3


@pytest.mark.parametrize("code", ["06", "0B"], ids=["busy", "gateway"])
def test_a_passing_exception_is_asked_again(linked, code):
    link, far = linked(
        "tcp", script(hexed(f"0001 0000 0003 01 83 {code}"), hexed("0002 0000 0005 01 03 02 00EB"))
    )
    assert link.read(1, "holding", 100, 1, AMPLE) == [235]
    assert far.heard == [hexed(f"000{n} 0000 0006 01 03 0064 0001") for n in (1, 2)]


def test_a_write_that_met_busy_was_not_done_and_is_sent_again(linked):
    write = rtu("01 06 00 08 00 01")
    link, far = linked("rtu", script(*[rtu("01 86 06")] * 4, write))
    link.write(1, "holding", 8, [1], AMPLE)
    assert far.heard == [write] * 5


@pytest.mark.parametrize(
    "reply", [None, b"\x01\x06\x00\x00\x00\x00\x00\x00", rtu("01 06 00 09 00 01"), rtu("01 86 0B")]
)
def test_a_write_that_may_have_been_done_is_not_sent_again(linked, reply):
    link, far = linked("rtu", script(reply))
    with pytest.raises(ModbusError):
        link.write(1, "holding", 8, [1], SOON)
    assert far.heard == [rtu("01 06 00 08 00 01")]


@RTU
@pytest.mark.parametrize("name", [NO_NAME, b""], ids=["refuses function 43", "ignores it"])
def test_a_late_rtu_reply_is_not_the_next_answer(linked, scheme, name):
    """The first answer comes only once the next request is out, as a bridge passes it on."""
    link, far = linked(scheme, script(None, rtu("01 03 02 00 EB") + name, rtu("01 03 02 02 58")))
    assert link.read(1, "holding", 100, 1, SOON) == [600]
    assert far.heard == [rtu("01 03 00 64 00 01"), ASK_NAME, rtu("01 03 00 64 00 01")]


def test_no_read_goes_out_while_a_unit_that_has_a_name_stays_silent(linked):
    link, far = linked("rtu", script(NO_NAME))
    link.identification(1, AMPLE)
    for _ in range(3):
        with pytest.raises(Silent):
            link.read(1, "holding", 100, 1, SOON)
    assert (
        far.heard[2:] == [ASK_NAME] * 4
    )  # two repeats, and then one try for each read of a unit that is away


def test_another_units_late_reply_is_passed_over(linked):
    link, _ = linked("rtu", script(rtu("02 03 02 00 EB") + rtu("01 03 02 02 58")))
    assert link.read(1, "holding", 300, 1, AMPLE) == [600]


def test_tcp_reconnects_after_silence_and_drops_an_old_transaction(linked):
    link, far = linked(
        "tcp", script(None, hexed("0001 0000 0005 01 03 02 00EB 0002 0000 0005 01 03 02 0258"))
    )
    assert link.read(1, "holding", 100, 1, SOON) == [600]
    assert far.connections == 2


@pytest.mark.parametrize("scheme", ["tcp", "rtu"])
def test_identification(linked, scheme):
    link, _ = linked(scheme, getattr(Table({}, ["Acme", "Oven\n", "1.2"]), scheme))
    assert link.identification(1, AMPLE) == ["Acme", "Oven", "1.2"]


def test_a_server_that_goes_and_comes_back(linked, closing):
    table = Table({0: 5})
    link, far = linked("tcp", table.tcp)
    link.read(1, "holding", 0, 1, AMPLE)
    far.close()
    with pytest.raises(ModbusError, match=r"cannot connect to 127\.0\.0\.1"):
        link.read(1, "holding", 0, 1, AMPLE)
    closing(Socket(table.tcp, port=far.port))
    assert link.read(1, "holding", 0, 1, AMPLE) == [5]


def test_an_unplugged_port_is_closed_and_then_found_under_its_stable_name(linked, closing):
    table = Table({0: 5})
    link, far = linked("rtu", table.rtu)
    link.read(1, "holding", 0, 1, AMPLE)
    descriptor = link._client.socket.fileno()
    far.close()
    with pytest.raises(ModbusError, match="no such port"):
        link.read(1, "holding", 0, 1, AMPLE)
    with pytest.raises(OSError, match="Bad file descriptor"):
        os.fstat(descriptor)
    closing(Terminal(table.rtu, far.path))
    assert link.read(1, "holding", 0, 1, AMPLE) == [5]


def test_threads_on_one_bus_each_get_their_own_answers(linked):
    link, _ = linked("rtu", Table({at: 100 + at for at in range(4)}).rtu)
    got = {}

    def poll(at):
        got[at] = {link.read(at + 1, "holding", at, 1, AMPLE)[0] for _ in range(25)}

    threads = [threading.Thread(target=poll, args=[at]) for at in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert got == {at: {100 + at} for at in range(4)}
