"""The ways in which a Modbus exchange can fail. No message names the device."""

from orchestrator.rig.retry import BusyReply, LostReply

BUSY, TARGET_SILENT = 6, 11
_MEANINGS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    5: "acknowledge",
    BUSY: "busy",
    7: "negative acknowledge",
    8: "memory parity error",
    10: "no gateway path",
}


class ModbusError(Exception):
    pass


class Unanswered(ModbusError, LostReply):
    pass


class Silent(Unanswered):
    pass


class Garbled(Unanswered):
    pass


class NotHeld(ModbusError):
    """A setting does not read back."""


class ModbusRefusal(ModbusError):
    """The device has sent an exception reply."""

    def __init__(self, address: int, code: int) -> None:
        super().__init__(f"it refused address {address}: {_MEANINGS.get(code, f'exception {code}')}")
        self.code = code


class Busy(ModbusRefusal, BusyReply):
    pass


def exception_reply(address: int, code: int) -> ModbusError:
    if code == TARGET_SILENT:
        return Silent("the gateway's target is silent")
    return (Busy if code == BUSY else ModbusRefusal)(address, code)
