"""What every emulated device has: a state, terminals, meters and a link that can misbehave."""

from collections.abc import Callable
from math import inf
from random import Random
from typing import Any, ClassVar, Generic, TypeVar

from orchestrator.twin.cell import Cell
from orchestrator.twin.chamber import ROOM_DEGC
from orchestrator.twin.emulators.link_errors import LinkError, LinkErrors
from orchestrator.twin.emulators.meters import DeviceMeters, MeterKind
from orchestrator.twin.emulators.ports import Response
from orchestrator.twin.emulators.timers import LateReadBack, Pace, SilenceTimer
from orchestrator.twin.emulators.wiring import EmulatedSource, EmulatedWiring
from orchestrator.twin.faults import HOT_SPOT_K
from orchestrator.twin.flaws import Flaws

Options = TypeVar("Options")

NEAR_CUTOFF = 1.05  # of a cut-off voltage; under this, a device looks at the battery every second


class Emulator(Generic[Options]):
    MODBUS: ClassVar[bool] = False
    REFRESH_S: ClassVar[float] = 0.0  # its meters repeat a reading for this long
    POWERS_BATTERY: ClassVar[bool] = False

    def __init__(
        self, name: str, options: Options, wiring: EmulatedWiring, on_serial: bool, seed: int, flaws: Flaws
    ) -> None:
        self.name, self.options, self.wiring, self.on_serial = name, options, wiring, on_serial
        self.world, self.flaws = wiring.world, flaws
        self.random = Random(f"{seed} {name}")
        self.state: dict[str, Any] = {}  # all that a snapshot keeps, so JSON only
        self.serial = "EMULATOR"
        self.watchdog = SilenceTimer()
        self.read_back = LateReadBack(flaws.readback_lag_s if self.powers_battery else 0.0)
        self.hang_up: Callable[[], None] = lambda: None  # closes its clients' connections
        self.deaf = self.garbles = False
        self.late_s = 0.0
        self.link_errors = LinkErrors(flaws, Random(f"{seed} {name} link"), self.MODBUS)
        random = Random(f"{seed} {name} meters")
        self._meters = DeviceMeters(flaws, self.world.battery, self.spare_noise_a, self.REFRESH_S, random)
        self._frozen_v: float | None = None
        self.power_up()

    def power_up(self) -> None:
        """Take the state that the device has when it is switched on."""
        raise NotImplementedError

    def drive(self) -> None:
        """Make the terminals follow the state. Called after every command."""

    def tick(self, seconds: float) -> float:
        """Do what the device does by itself in this time. Returns how soon it must look again."""
        return inf

    @property
    def powers_battery(self) -> bool:
        return self.POWERS_BATTERY

    @property
    def spare_noise_a(self) -> float:
        """The part of its profile's `current_noise` that its own converter leaves for flaws."""
        return 0.0

    @property
    def has_voltmeter(self) -> bool:
        return self.powers_battery

    @property
    def has_thermometer(self) -> bool:
        return False

    @property
    def pace(self) -> Pace:
        """The polls that a virtual clock leaps over would not have reached a device that is cut off."""
        return "stepped" if self.deaf and self.wiring.pace == "leaping" else self.wiring.pace

    @property
    def cell(self) -> Cell | None:
        return self.wiring.cell(self.name)

    @property
    def voltage_v(self) -> float:
        """At its sense leads, which its cut-off uses too."""
        cell = self.cell
        if cell is None or (self.powers_battery and self.wiring.is_behind_open_permit(self.name)):
            return 0.0
        return self._sensed_v(cell.terminal_v)

    def _sensed_v(self, volts: float) -> float:
        if not self._voltmeter_has("voltmeter_frozen"):
            self._frozen_v = None
        elif self._frozen_v is None:
            self._frozen_v = volts
        if self._voltmeter_has("sense_lead_loose"):
            return 0.0
        return volts if self._frozen_v is None else self._frozen_v

    @property
    def current_a(self) -> float:
        """Through the source that `offer` gave."""
        return self.wiring.current_from(self.name, self.name)

    def offer(self, source: EmulatedSource | None) -> None:
        """For a device with one source, which bears its name."""
        self.wiring.offer(self.name, {} if source is None else {self.name: source})

    def next_look_s(self, cutoff_v: float) -> float:
        return 1.0 if self.voltage_v < cutoff_v * NEAR_CUTOFF else inf

    def convert(self, value: float, step: float, noise: float = 0.4) -> float:
        """As the device's own converter reads it. The noise is in steps, rms."""
        return round(value / step + self.random.gauss(0, noise)) * step

    def read_voltage(self, volts: float, step: float, noise: float = 0.4, name: str = "voltage") -> float:
        frozen = name == "voltage" and self._voltmeter_has("voltmeter_frozen")
        return self._read_meter("voltage", name, volts, step, noise, frozen)

    def read_current(self, amps: float, step: float, noise: float = 0.4) -> float:
        return self._read_meter("current", "current", amps, step, noise, frozen=False)

    def read_thermometer(self, cell: Cell | None, step: float, noise: float = 0.4, name: str = "") -> float:
        """A thermometer on the battery. The device's main one has no name."""
        first = not name and self.name in self.wiring.first_thermometers
        degc, faults = cell.degc if cell else ROOM_DEGC, self.world.faults
        if not first and "second_thermometer_hot" in faults:
            degc += HOT_SPOT_K
        frozen = first and "thermometer_frozen" in faults
        return self._read_meter("temperature", name or "temperature", degc, step, noise, frozen)

    def read_input(self, name: str) -> float | None:
        """What the sensor on this input gives, in V or °C. None if it is broken, or if there is none."""
        tap = self.wiring.taps.get((self.name, name))
        if tap is None:
            return None
        entry, cell = tap.entry, tap.cell
        match entry.measures:
            case "voltage" if tap.main:
                value = self.read_voltage(self._sensed_v(cell.terminal_v), 1e-5)
            case "voltage":
                value = self.read_voltage(cell.terminal_v, 1e-5, name=name)
            case "cell_voltage":  # the meters' flaws are sized for the whole battery
                volts = cell.cell_voltages
                whole_v = volts[tap.position % len(volts)] * len(volts)
                value = self.read_voltage(whole_v, 1e-5, name=name) / len(volts)
            case "chamber_temperature":
                value = self.convert(cell.chamber.degc, 0.01)
            case _ if tap.main and self.world.faults & {"thermistor_open", "thermistor_short"}:
                return None
            case _:
                value = self.read_thermometer(cell, 0.01, name="" if tap.main else name)
        return (value - entry.corrected(0.0)) / entry.gain

    def respond(self, used: int, reply: bytes, error: LinkError | None, ending: bytes = b"") -> Response:
        """The reply as the link delivers it."""
        if error == "lost":
            return Response(used)
        if self.garbles or error == "garbled":
            reply = bytes(byte ^ 0xA5 for byte in reply)
        late_s, self.late_s, self.garbles = self.late_s, 0.0, False
        return Response(used, reply + ending, late_s, withheld=error == "late")

    def _voltmeter_has(self, fault: str) -> bool:
        return fault in self.world.faults and self.name in self.wiring.first_voltmeters

    def _read_meter(
        self, quantity: MeterKind, name: str, true: float, step: float, noise: float, frozen: bool
    ) -> float:
        return self._meters.read(
            quantity, name, true, lambda value: self.convert(value, step, noise), self.world.now_s, frozen
        )
