"""A WAGO 750-352 Modbus TCP coupler, with eight digital outputs and eight digital inputs."""

from collections.abc import Mapping, Sequence

from orchestrator.twin.emulators.modbus import (
    DEVICE_FAILURE,
    ILLEGAL_ADDRESS,
    ILLEGAL_VALUE,
    EmulatedUnit,
    ExceptionReply,
)

LINES, READ_BACK = 8, 512  # output n reads back at 512 + n; reading coil n gives input n
IDENTITY = {0x2002: 0x1234, 0x2010: 14, 0x2011: 750, 0x2012: 352}
WATCHDOG = range(0x1000, 0x100C)
TIMEOUT, FUNCTIONS, MORE_FUNCTIONS, TRIGGER, LEAST_LEFT, STOP_IN_TWO, STATUS = WATCHDOG[:7]
RESTART, STOP, CLOSE_CONNECTION, ALTERNATIVE, SAVE = WATCHDOG[7:]
STOPPED, RUNNING, EXPIRED = range(3)
SHIPPED = {TIMEOUT: 100, FUNCTIONS: 0xFFFF, MORE_FUNCTIONS: 0xFFFF, LEAST_LEFT: 0xFFFF}
COUNT_S = 0.1


class Wago750(EmulatedUnit):
    """After an expiry the outputs are off. The standard watchdog then refuses all but its own registers."""

    TABLES = ("holding", "input", "coil", "discrete")

    def power_up(self) -> None:
        saved = self.state.get("saved", {})
        self.state = {str(at): SHIPPED.get(at, 0) for at in WATCHDOG} | saved
        self.state |= {"saved": saved, "outputs": [0] * LINES}

    def __getitem__(self, address: int) -> int:
        return int(self.state[str(address)])

    def __setitem__(self, address: int, word: int) -> None:
        self.state[str(address)] = word

    def execute(self, request: bytes) -> bytes:
        if self[ALTERNATIVE]:
            self._start()
        elif self[FUNCTIONS] >> (request[0] - 1) % 256 & 1:
            self.watchdog.feed()
        return super().execute(request)

    def read(self, table: str, addresses: range) -> list[int]:
        self._check_access(table, addresses)
        return super().read(table, addresses)

    def registers(self, table: str) -> Mapping[int, int]:
        if table in ("holding", "input"):
            return IDENTITY | {at: self[at] for at in WATCHDOG}
        inputs: dict[int, int] = {
            n: bool(self.wiring.feedback(self.name, f"input{n + 1}")) for n in range(LINES)
        }
        return inputs | dict(enumerate(self.state["outputs"], READ_BACK))

    def write(self, table: str, address: int, words: Sequence[int], single: bool) -> None:
        self._check_access(table, range(address, address + len(words)))
        first = address - READ_BACK if address >= READ_BACK else address
        if table == "coil" and first + len(words) <= LINES:
            self.state["outputs"][first : first + len(words)] = words
        elif table == "holding" and address in WATCHDOG and address not in (LEAST_LEFT, STATUS):
            self._write_watchdog(address, words[0])
        else:
            raise ExceptionReply(ILLEGAL_ADDRESS)

    def drive(self) -> None:
        closed = {f"relay{n}" for n, on in enumerate(self.state["outputs"], 1) if on}
        self.wiring.close_relays(self.name, closed)

    def tick(self, seconds: float) -> float:
        timeout_s = self[TIMEOUT] * COUNT_S if self[STATUS] == RUNNING else None
        if self.watchdog.expires(seconds, timeout_s, self.pace):
            self[STATUS], self[LEAST_LEFT], self.state["outputs"] = EXPIRED, 0, [0] * LINES
            self.drive()
            if self[CLOSE_CONNECTION]:
                self.hang_up()
        return self.watchdog.left_s

    def _check_access(self, table: str, addresses: range) -> None:
        of_watchdog = table in ("holding", "input") and addresses[0] in WATCHDOG
        if of_watchdog and len(addresses) > 1:
            raise ExceptionReply(ILLEGAL_ADDRESS)
        if self[STATUS] == EXPIRED and not of_watchdog:
            raise ExceptionReply(DEVICE_FAILURE)

    def _write_watchdog(self, address: int, word: int) -> None:
        if address in (TIMEOUT, FUNCTIONS, MORE_FUNCTIONS) and self[STATUS] != STOPPED:
            raise ExceptionReply(ILLEGAL_VALUE)
        before, self[address] = self[address], word
        starts = word != 0 and (self[STATUS] == STOPPED or (self[STATUS] == RUNNING and word != before))
        if (address == TRIGGER and starts) or (address, word, self[STATUS] == STOPPED) == (RESTART, 1, False):
            self._start()
        if (address == STOP and word in (0xAA55, 0x55AA)) or (address, before, word) == (
            STOP_IN_TWO,
            0xAAAA,
            0x5555,
        ):
            self[STATUS] = STOPPED
        saved = {SAVE: (TIMEOUT, FUNCTIONS, MORE_FUNCTIONS), ALTERNATIVE: (TIMEOUT, ALTERNATIVE)}
        self.state["saved"] |= {str(at): self[at] for at in saved.get(address, ())}

    def _start(self) -> None:
        if self[TIMEOUT]:
            self[STATUS] = RUNNING
            self.watchdog.feed()
