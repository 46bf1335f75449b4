"""A VISA device's entry in the rig file."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from orchestrator.parsing.document import Strict
from orchestrator.parsing.units import AmpsPerVolt, Seconds, Volts, VoltsPerVolt, shown
from orchestrator.rig.readback import Resolution, Settle

Channel = Annotated[int, Field(ge=1, le=9999)]


def _not_zero(gain: float) -> float:
    if not gain:
        raise ValueError("cannot be zero")
    return gain


def _resource(name: str) -> str:
    if not re.fullmatch(r"(?i)(TCPIP|GPIB|USB|ASRL|PRLGX|VICP)[ -~]+|\w+", name):  # the last is an alias
        raise ValueError(
            f"{shown(name)} is not a VISA resource; write one such as `TCPIP::192.168.1.5::5025::SOCKET`, "
            "`GPIB0::5::INSTR` or `ASRL/dev/ttyUSB0::INSTR`"
        )
    socket = re.fullmatch(r"(?i)TCPIP\d*::[^:]+::(\d{1,5})::SOCKET", name)
    if name.upper().endswith("SOCKET") and not (socket and 0 < int(socket[1]) < 65536):
        raise ValueError(f"{shown(name)} needs a host and a port, as in `TCPIP::192.168.1.5::5025::SOCKET`")
    return re.sub("(?i)::(socket|instr)$", lambda end: end[0].upper(), name)


class Serial(Strict):
    baud: int = Field(default=9600, ge=50, le=4_000_000)
    data_bits: Literal[7, 8] = 8
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: Literal[1, 2] = 1
    flow_control: Literal["none", "xon_xoff", "rts_cts", "dtr_dsr"] = "none"


class CurrentWire(Strict):
    """A DAQ terminal whose volts stand for battery amps."""

    channel: Channel
    gain: Annotated[AmpsPerVolt, AfterValidator(_not_zero)]


class VoltageWire(Strict):
    """A DAQ input behind a divider or an offset stage: battery volts = offset + gain × input."""

    channel: Channel
    gain: Annotated[VoltsPerVolt, AfterValidator(_not_zero)]
    offset: Volts = 0.0
    range: Volts | None = None  # of the input; its widest by default


class Probe(Strict):
    """A thermometer's input, and which of its profile's `sensors` is wired to it."""

    channel: Channel
    sensor: str


class VisaOptions(Strict):
    profile: str
    visa: Annotated[str, AfterValidator(_resource)]
    backend: str = "@py"
    timeout: Seconds = Field(2.0, gt=0, le=60)
    serial: Serial | None = None
    settle: Settle | None = None
    # Sources
    resolution: Resolution | None = None
    watchdog: Seconds | None = Field(None, gt=0)  # its timeout
    channel: Channel | None = None
    return_channel: Channel | None = None
    max_voltage: Volts | None = Field(None, gt=0)
    features: list[str] = Field(default_factory=list)
    # A DAQ
    output: CurrentWire | None = None
    voltage: VoltageWire | None = None
    current: CurrentWire | None = None
    # A thermometer
    battery: Probe | None = None
    chamber: Probe | None = None

    @property
    def on_serial(self) -> bool:
        return self.visa.upper().startswith("ASRL")

    @property
    def on_vxi11(self) -> bool:
        return self.visa.upper().startswith("TCPIP") and not self.visa.endswith("SOCKET")
