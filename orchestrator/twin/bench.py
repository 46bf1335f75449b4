"""A bench straight on the twin, with no drivers: one ideal source, a chamber and a DAQ. For rehearsals."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, Self

from orchestrator.model.excitation import Prbs
from orchestrator.model.program import Battery, Drive, Program
from orchestrator.model.signals import OFF, Capabilities, Outputs, Reading, Sensor
from orchestrator.rig.protocols import DeviceError, Identity
from orchestrator.twin import firmware
from orchestrator.twin.batteries import battery_of
from orchestrator.twin.faults import OPEN_CIRCUIT, Fault
from orchestrator.twin.rehearsal_daq import DaqRecording
from orchestrator.twin.rehearsal_sensors import sensors_for, true_value
from orchestrator.twin.world import STEP_S, World

NAME = "twin"
SOURCE, WELDED = "source", "welded"  # terminals
NOISE_OF_VOLTAGE, NOISE_C, NOISE_K = 1e-5, 2e-5, 0.02  # standard deviations
NOISE_DRAWS, NOISE_PEAK = 8191, 4.0
FLOAT_C = 1 / 13  # the cycler's own charger: 5 A for 65 Ah
BULK_OVER_FLOAT = 14.4 / 13.65
NEAR_CUTOFF = 1.05
SEQUENCE_STEP_S = 64.0  # of the world, far from a cut-off; the battery still follows each bit
LEAPING_RECORDING_STEP_S = 2.0  # four times the usual, since a rehearsal that leaps keeps no capture
NOTICED_VOLTAGE, NOTICED_CURRENT = 0.01, 0.08  # a change by these shares ends a leap,
NOTICED_BATTERY_K, NOTICED_AIR_K = 1.0, 2.0  # and so does one of this size


class TwinBench:
    """A `rig.protocols.Bench`. Time passes only in `advance`."""

    @classmethod
    def for_program(cls, program: Program, faults: Sequence[Fault] = (), seed: int = 0) -> Self:
        """With the battery and the named sensors that this campaign needs."""
        return cls(battery_of(program), faults, seed, sensors_for(program, faults))

    def __init__(
        self, battery: Battery, faults: Iterable[Fault] = (), seed: int = 0, sensors: tuple[Sensor, ...] = ()
    ) -> None:
        self.world = World(battery, faults, seed)
        self._chamber = self.world.add_chamber()
        self._cell = self.world.add_cell(self._chamber)
        self.world.ticks.append(self._tick)

        noise_a = NOISE_C * battery.capacity_ah
        self.capabilities = Capabilities(
            plays_sequences=True, current_noise_a=NOISE_PEAK * noise_a, sensors=sensors
        )
        sizes = NOISE_OF_VOLTAGE * battery.end_of_discharge_v, noise_a, NOISE_K, NOISE_K
        draws = self.world.rng.normal(size=(NOISE_DRAWS, 4)).clip(-NOISE_PEAK, NOISE_PEAK)
        self._noise: list[list[float]] = (draws * sizes).tolist()
        self._reads = 0
        self._frozen: dict[str, float] = {}  # the reading that each fault holds

        self._applied = OFF
        self._cutoff_v = -math.inf
        self._cut_off = False
        self._drifted = ""
        self._recording: DaqRecording | None = None
        self._run: firmware.FirmwareRun | None = None
        self._settings: list[Any] = []  # of the run: load and charger currents, float voltage, set-point
        self._following = False  # the next firmware drive is the run in progress

    def advance(self, seconds: float) -> None:
        if seconds > self.world.step_s:
            self._choose_steps()
        self.world.advance(seconds)

    def leap(self, seconds: float) -> float:
        """Like `advance`, but it stops when something changes. Returns the seconds that it left out."""
        cell, faults = self._cell, self.world.faults
        volts, amps, degc, air = cell.voltage_v, cell.current_a, cell.degc, cell.chamber.degc
        faults_before = set(faults)
        most_v = NOTICED_VOLTAGE * abs(volts)
        most_a = NOTICED_CURRENT * abs(amps) + self.capabilities.current_noise_a

        def changed() -> bool:
            if self._cut_off or faults != faults_before:
                return True
            if abs(cell.degc - degc) > NOTICED_BATTERY_K or abs(cell.chamber.degc - air) > NOTICED_AIR_K:
                return True
            if self._recording is not None:  # a sequence moves the voltage and the current all the time
                return False
            return abs(cell.voltage_v - volts) > most_v or abs(cell.current_a - amps) > most_a

        cell.recording_step_s = LEAPING_RECORDING_STEP_S
        self._choose_steps()
        return self.world.advance(seconds, changed)

    def identify(self) -> dict[str, Identity]:
        self._reach()
        return {NAME: Identity(f"simulated {self.world.battery.chemistry} battery", emulated=True)}

    def read(self) -> Reading:
        cell, faults, capture = self._cell, self.world.faults, None
        self._reads += 1
        volts, amps, degc, air = self._noise[self._reads % NOISE_DRAWS]
        volts, degc = cell.voltage_v + volts, cell.degc + degc
        if faults:
            self._reach()
            volts = self._sensed("voltmeter_frozen", volts - cell.voltage_v + self._sense_lead_v)
            degc = self._sensed("thermometer_frozen", degc)
            if "thermistor_open" in faults or "thermistor_short" in faults:
                degc = math.nan
        if self._recording is not None and self._recording.trace.done:
            capture, self._recording = self._recording.capture(self.world.rng), None
        sensors = self.capabilities.sensors
        return Reading(
            volts,
            cell.current_a + amps,
            degc,
            self._chamber.degc + air,
            "estop" in faults,
            "",
            self._cut_off,
            self._drifted,
            capture,
            self._run.phase if self._run else "",
            {each: true_value(each, cell, faults) for each in sensors} if sensors else {},
        )

    def feed_watchdogs(self) -> None:
        """The twin has no watchdog."""

    def retries(self) -> dict[str, int]:
        return {}

    def refusal(self, drive: Drive) -> str:
        return ""

    def claim(self, wanted: Outputs) -> str:
        return ""

    def apply(self, outputs: Outputs) -> None:
        self._reach()
        drive, before = outputs.drive, self._applied
        begins = drive is None or drive is not before.drive or outputs.activation != before.activation
        if begins and not (self._following and drive and drive.firmware):
            self._stop()
        self._applied, self._following = outputs, False
        self._chamber.setpoint_degc = outputs.chamber_degc
        if drive is None or self._cut_off:
            return
        if drive.firmware is not None:
            self._run = self._run or firmware.start(drive.firmware, drive.cutoff_v or 0.0)
            self._settings = [drive.low_a, drive.high_a, outputs.ceiling_v, outputs.chamber_degc]
            self._obey(self._run)
            return
        if not isinstance(drive.shape, Prbs):
            self._connect(outputs.current_a, outputs.ceiling_v, drive.floor_v)
        elif begins:
            self._play(drive.shape, outputs.ceiling_v, drive.cutoff_v or 0.0)
        self._arm(drive)

    def safe(self, keep_firmware: bool = False) -> list[str]:
        try:
            self._reach()
        except DeviceError as error:
            return [f"{error}, so its source and its chamber may still be on"]
        self._applied = OFF
        self._following = keep_firmware and self._run is not None
        if not self._following:
            self._stop()
            self._chamber.setpoint_degc = None
        if WELDED in self._cell.sources:
            return [f"{NAME}: a relay has not opened, so its source may still be on the battery"]
        return []

    def snapshot(self) -> dict[str, Any]:
        """The battery, and a program that the cycler runs by itself. Any other source is off on restoring."""
        run = self._run and [list(self._run), self._settings]
        return {"world": self.world.snapshot(), "reads": self._reads, "firmware": run}

    def restore(self, stored: dict[str, Any]) -> None:
        self.safe()
        self.world.restore(stored["world"])
        self._reads = stored["reads"]
        if stored["firmware"]:
            run, self._settings = stored["firmware"]
            self._run = firmware.FirmwareRun(*run)
            self._obey(self._run)

    def _reach(self) -> None:
        self._act_out_faults()
        if "comms_loss" in self.world.faults:
            raise DeviceError(f"{NAME}: no reply")

    @property
    def _sense_lead_v(self) -> float:
        return 0.0 if "sense_lead_loose" in self.world.faults else self._cell.terminal_v

    @property
    def _voltmeter_v(self) -> float:
        """What the source's cut-off and firmware go by."""
        if not self.world.faults:
            return self._cell.voltage_v
        return self._sensed("voltmeter_frozen", self._sense_lead_v)

    def _sensed(self, freezing_fault: str, value: float) -> float:
        if freezing_fault in self.world.faults:
            return self._frozen.setdefault(freezing_fault, value)
        self._frozen.pop(freezing_fault, None)
        return value

    def _tick(self, seconds: float) -> None:
        if self.world.faults:
            self._act_out_faults()
        if self._run is not None:
            before, self._run = self._run, firmware.advance(self._run, seconds, self._voltmeter_v)
            if self._run.phase != before.phase:
                self._open()
                self._obey(self._run)
        elif self._cutoff_v > -math.inf:
            self._watch_cutoff()
            if self.world.adaptive:
                self._choose_steps()

    def _choose_steps(self) -> None:
        """The cycler's programs and a source's cut-off act only between steps, so those stay short."""
        near_cutoff = self._cutoff_v > -math.inf and self._cell.voltage_v < NEAR_CUTOFF * self._cutoff_v
        self.world.adaptive = self._run is None and self._recording is None and not near_cutoff

    def _act_out_faults(self) -> None:
        world, battery = self.world, self.world.battery
        if "cycler_reboot" in world.faults:
            world.clear("cycler_reboot")
            self._stop()
            self._applied, self._following, self._chamber.setpoint_degc = OFF, False, None
            float_v = battery.float_v or battery.bulk_v or self._cell.voltage_v
            self._connect(FLOAT_C * battery.capacity_ah, float_v)
            self._drifted = f"{NAME}: the cycler has restarted, and is float charging"
        if OPEN_CIRCUIT & world.faults:
            self._cell.disconnect(SOURCE)
        if "relay_welded" not in world.faults:
            self._cell.disconnect(WELDED)

    def _obey(self, run: firmware.FirmwareRun) -> None:
        load_a, charge_a, float_v, setpoint_degc = self._settings
        battery = self.world.battery
        if run.name == "cycle_group":
            self._chamber.setpoint_degc = setpoint_degc if run.chamber else None
        if run.load:
            self._connect(load_a)
        elif run.bulk and float_v:
            ratio = (
                battery.bulk_v / battery.float_v if battery.bulk_v and battery.float_v else BULK_OVER_FLOAT
            )
            self._connect(charge_a, float_v * ratio)
        elif run.floating:
            self._connect(min(charge_a, FLOAT_C * battery.capacity_ah), float_v)

    def _connect(
        self, current_a: float, ceiling_v: float | None = None, floor_v: float | None = None
    ) -> None:
        if not OPEN_CIRCUIT & self.world.faults:
            self._cell.connect(SOURCE, current_a, ceiling_v, floor_v)

    def _play(self, sequence: Prbs, ceiling_v: float | None, cutoff_v: float) -> None:
        lowest_v = self._cell.voltage_v + sequence.low_a * self._cell.circuit.impedance(0.0).real
        if lowest_v > NEAR_CUTOFF * cutoff_v:
            self.world.step_s = SEQUENCE_STEP_S
        self._recording = DaqRecording(self._cell, sequence)
        if not OPEN_CIRCUIT & self.world.faults:
            self._cell.play(SOURCE, sequence.levels() * sequence.periods, sequence.clock_hz, ceiling_v)

    def _arm(self, drive: Drive) -> None:
        if drive.cutoff_v is not None and drive.low_a < 0:
            self._cutoff_v = drive.cutoff_v
            self._watch_cutoff()

    def _watch_cutoff(self) -> None:
        if self._voltmeter_v < self._cutoff_v and self._cell.current_a < 0:
            self._open()
            self._cut_off = True

    def _open(self) -> None:
        """Take the source off the battery, unless its relay is welded. A sequence ends at zero regardless."""
        cell = self._cell
        welds = "relay_welded" in self.world.faults and WELDED not in cell.sources
        if welds and SOURCE in cell.sources and not cell.playing(SOURCE):
            current_a, limit_v = cell.sources[SOURCE]
            cell.connect(WELDED, current_a, limit_v, limit_v)
        cell.disconnect(SOURCE)
        self._cutoff_v, self.world.step_s = -math.inf, STEP_S
        if self._recording is not None:
            self._recording.trace.stop()

    def _stop(self) -> None:
        self._open()
        self._recording = self._run = None
        self._cut_off, self._drifted = False, ""
