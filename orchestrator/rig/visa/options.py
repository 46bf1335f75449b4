"""A VISA device's entry in the rig file."""

from typing import Annotated, Literal

from pydantic import Field

from orchestrator.campaign.document import Strict
from orchestrator.campaign.units import AmpsPerVolt, Seconds, Volts, VoltsPerVolt

Channel = Annotated[int, Field(ge=1, le=9999)]


class Serial(Strict):
    baud: int = Field(9600, ge=50, le=4_000_000)
    data_bits: Literal[7, 8] = 8
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: Literal[1, 2] = 1
    flow_control: Literal["none", "xon_xoff", "rts_cts", "dtr_dsr"] = "none"


class CurrentWire(Strict):
    """A DAQ terminal whose volts stand for battery amps."""

    channel: Channel
    gain: AmpsPerVolt


class VoltageWire(Strict):
    """A DAQ input behind a divider or an offset stage: battery volts = offset + gain × input."""

    channel: Channel
    gain: VoltsPerVolt
    offset: Volts = 0.0


class Probe(Strict):
    """A thermometer's input, and which of its profile's `sensors` is wired to it."""

    channel: Channel
    sensor: str


class VisaOptions(Strict):
    profile: str
    visa: str
    backend: str = "@py"
    timeout: Seconds = Field(2.0, gt=0, le=60)
    serial: Serial | None = None
    # Sources
    channel: Channel | None = None
    return_channel: Channel | None = None
    features: list[str] = Field(default_factory=list)
    # A DAQ
    output: CurrentWire | None = None
    voltage: VoltageWire | None = None
    current: CurrentWire | None = None
    # A thermometer
    battery: Probe | None = None
    chamber: Probe | None = None
