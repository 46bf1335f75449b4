"""A rough figure for how long one poll of a channel takes, from the kind of each device's link. No I/O."""

from orchestrator.rig.entries import DeviceOptions
from orchestrator.rig.file import RigFile
from orchestrator.rig.modbus.options import ModbusOptions
from orchestrator.rig.wiring import Wiring

MODBUS_BITS = 600  # a request, and a reply of twenty registers
MODBUS_TURN_S = 0.01  # that a device takes to answer
VISA_S, SERIAL_VISA_S = 0.05, 0.1  # a few queries, each with a measurement


def poll_time_s(rig: RigFile, wiring: Wiring) -> float:
    """The devices are read one after the other."""
    return round(sum(_read_time_s(rig.devices[each.name]) for each in wiring.instruments), 2)


def _read_time_s(options: DeviceOptions) -> float:
    if not isinstance(options, ModbusOptions):
        return SERIAL_VISA_S if options.on_serial else VISA_S
    address = options.modbus.address
    return MODBUS_TURN_S + (0.0 if address.scheme == "tcp" else MODBUS_BITS / address.baud)
