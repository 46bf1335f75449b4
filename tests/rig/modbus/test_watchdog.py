"""The ET-7060, the WAGO 750 and a user's own device: arming, feeding and expiry, request by request."""

import pytest

from orchestrator.errors import BadInput
from orchestrator.rig.protocols import DeviceError, DeviceReading
from tests.rig.drives import discharge
from tests.rig.wire import Table

TIMEOUT, MASK, TRIGGER, STATUS, STOP = 0x1000, 0x1001, 0x1003, 0x1006, 0x1008
EXPIRED = "unit: its watchdog expired and switched its outputs off"


def writes(table):
    found = [each for each in table.requests if each[:2] in ("05", "06", "10")]
    table.requests.clear()
    return found


def et7060():
    coils = [*range(6), 231, 232, *range(235, 241), *range(267, 273)]
    return Table(dict.fromkeys(coils, 0) | {257: 0, 258: 3, 260: 0x7060})


class Wago(Table):
    """The standard type of watchdog."""

    def __init__(self):
        addresses = [*range(8), *range(512, 520), *range(0x1000, 0x100B)]
        super().__init__(dict.fromkeys(addresses, 0) | {MASK: 0xFFFF, 0x2011: 750})
        self.on_write = lambda at, word: self.words.update(
            {TRIGGER: {STATUS: 1}, STOP: {STATUS: 0}}.get(at, {})
        )

    def _obey(self, request):
        function, address = request[0], int.from_bytes(request[1:3])
        is_watchdog = 0x1000 <= address <= 0x100B
        if self.words[STATUS] == 2 and not is_watchdog:
            return bytes([function | 0x80, 4])
        if is_watchdog and function == 3 and request[3:] != b"\0\1":
            return b"\x83\x02"
        if function == 6 and address in (TIMEOUT, MASK) and self.words[STATUS]:
            return b"\x86\x03"
        return super()._obey(request)


def test_an_et7060_is_armed_before_its_relay_closes_and_its_memory_is_spared(device_on):
    table = et7060()
    table.words[268] = 1
    module = device_on("icpdas-et7060", table.tcp)
    module.switch("relay2", True)
    timeout, safe_value, save = "06 01 01 00 0a", "05 01 0c 00 00", ["05 00 e8 ff 00", "05 00 e7 ff 00"]
    assert writes(table) == [timeout, safe_value, *save, "05 00 01 ff 00"]
    module.switch("relay2", False)
    module.switch("relay2", True)
    module.watchdog.feed()
    assert module.read() == DeviceReading()
    assert writes(table) == ["05 00 01 00 00", "05 00 01 ff 00"]
    assert (module.watchdog.timeout_s, module.watchdog.fed_by_any_traffic) == (10, True)


@pytest.mark.parametrize(
    ("at", "word", "cause"), [(257, 0, "timeout reads 0"), (260, 0x7017, "`model` reads")]
)
def test_the_relay_stays_open_unless_the_watchdog_reads_back(device_on, at, word, cause):
    table = et7060()
    table.words[at], table.stuck = word, {at}
    with pytest.raises(DeviceError, match=cause):
        device_on("icpdas-et7060", table.tcp).switch("relay1", True)
    assert table.words[0] == 0


def test_an_expiry_is_reported_once_and_only_if_something_was_on(device_on):
    table = et7060()
    module = device_on("icpdas-et7060", table.tcp)
    module.switch("relay1", True)
    table.words |= {258: 4, 0: 0}
    module.switch("relay1", False)  # as after a pulled cable, before the next reading
    assert module.read() == DeviceReading(drifted=EXPIRED, watchdog_expired=EXPIRED)
    table.words[258] = 5
    assert module.read() == DeviceReading()


def test_a_watchdog_that_someone_disarms_is_a_drift(device_on):
    table = et7060()
    module = device_on("icpdas-et7060", table.tcp)
    module.switch("relay1", True)
    table.words[257] = 0
    assert module.read().drifted == "unit: its watchdog is not armed (timeout reads 0, not 10)"


@pytest.mark.parametrize(
    ("profile", "timeout", "message"),
    [
        ("icpdas-et7060", "4 s", "from 5 s to 65535 s"),
        ("icpdas-et7060", "5.5 s", "a multiple of 1 s"),
        ("modbus-relays", "10 s", "has no `watchdog` section"),
    ],
)
def test_a_timeout_that_the_device_cannot_keep_is_refused(device_on, profile, timeout, message):
    with pytest.raises(BadInput, match=message):
        device_on(profile, None, watchdog=timeout)


def test_a_wago_is_armed_and_then_fed_only_on_request(device_on):
    table = Wago()
    module = device_on("wago-750", table.tcp, watchdog="2.5 s")
    module.watchdog.feed()
    module.switch("relay3", True)
    assert writes(table) == [
        "06 10 08 aa 55",
        "06 10 00 00 19",
        "06 10 01 00 10",
        "06 10 03 00 01",
        "05 02 02 ff 00",
    ]
    assert (module.read(), module.is_closed(["relay3", "input3"])) == (DeviceReading(), [True, False])
    assert writes(table) == []
    module.watchdog.feed()
    assert writes(table) == ["06 10 03 00 02"]


@pytest.mark.parametrize("first", ["read", "feed", "open", "identify"])
def test_whatever_meets_a_wagos_expiry_clears_it_with_the_relays_open(device_on, first):
    table = Wago()
    module = device_on("wago-750", table.tcp)
    module.switch("relay1", True)
    table.words[STATUS] = 2
    calls = {
        "feed": module.watchdog.feed,
        "open": lambda: module.switch("relay1", False),
        "identify": module.identify,
    }
    calls.get(first, bool)()
    assert module.read().watchdog_expired == EXPIRED
    assert (table.words[STATUS], table.words[512]) == (0, 0)
    module.switch("relay1", True)
    assert (table.words[STATUS], table.words[512], module.read()) == (1, 1, DeviceReading())


OWN_LOAD = """
registers:
  current: {address: 0, type: int16, scale: 0.01}
  amps: {address: 1, scale: 0.01}
  stop_at: {address: 2, scale: 0.01}
  input: {address: 3}
  milliseconds: {address: 4, scale: 0.001}
  enabled: {address: 5}
  key: {address: 6}
  timeouts: {address: 7}
current_noise: 50 mA
supplies:
  load: {max_current: 20 A, current: amps, cutoff: stop_at, on: {input: 1}, off: {input: 0}}
watchdog: {timeout: milliseconds, settings: {enabled: 1}, feed: key, feed_value: 77, expiries: timeouts}
"""


def test_a_load_that_its_watchdog_stopped_has_not_cut_off(device_on):
    table = Table(dict.fromkeys(range(8), 0))
    device = device_on(OWN_LOAD, table.tcp)
    device.supplies[0].deliver(discharge(2, 10))
    assert table.writes == [(4, 10000), (5, 1), (6, 77), (2, 1000), (1, 200), (3, 1)]
    assert device.supplies[0].backstop == "its watchdog switches it off 10 s after the PC goes silent"
    table.words |= {3: 0, 7: 1}
    measured = device.read()
    assert (measured.watchdog_expired, measured.cut_off) == (EXPIRED, False)
    assert not device.read().cut_off


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("timeout: milliseconds", "timeout: millis", "there is no register `millis`"),
        ("expiries: timeouts", "expired: {timeout: 1}", "did you mean `timeouts`"),
        ("settings: {enabled: 1}", "start: {enabled: 1}", "nothing verifies `start`"),
        ("key: {address: 6}", "key: {address: 6, table: input}", "cannot be written"),
        ("current_noise", "heartbeat: {to: key, timeout: 5 s}\ncurrent_noise", "replaces `heartbeat`"),
        ("current_noise", "setup: {input: 1}\ncurrent_noise", "remove it from `setup`"),
    ],
)
def test_a_mistake_in_a_map_is_named_with_its_line(device_on, old, new, message):
    with pytest.raises(BadInput, match=rf"mine\.yaml:\d+: .*{message}"):
        device_on(OWN_LOAD.replace(old, new), None)
