"""What a Modbus device can switch on: its sources, its own programs and a chamber."""

import math
from collections.abc import Callable

from orchestrator.model.program import Drive
from orchestrator.model.signals import Outputs
from orchestrator.rig.cutoff import CutOffJudge
from orchestrator.rig.modbus.errors import ModbusError, NotHeld, Unanswered
from orchestrator.rig.modbus.held import HeldSettings
from orchestrator.rig.modbus.options import FixedCharger, FixedLoad
from orchestrator.rig.modbus.profile import ChamberMap, FirmwareMap, Settings, SupplyMap
from orchestrator.rig.modbus.registers import Level, Snapshot
from orchestrator.rig.protocols import Device, DeviceError, DeviceReading
from orchestrator.rig.retry import TRIES

RATED_DEGC = 20.0  # a charger's voltage is stated at this temperature
SETPOINT_TOLERANCE_K = 0.5  # a controller may keep only whole degrees


class ModbusSupply:
    """A charger or load of a cycler."""

    holds_floor = False

    def __init__(self, held: HeldSettings, name: str, wiring: SupplyMap) -> None:
        self.name, self.wiring, self._held = f"{held.name} {name}", wiring, held
        self.backstop = _backstop(held, wiring.backstop)
        self.live = False  # it was switched on, and has not been told to stop
        self._has_flag = "cut_off" in held.profile.registers
        self._judge = CutOffJudge()
        self._discharge: object = None  # tells one discharge from the next
        self._cut_off = False

    def refusal(self, drive: Drive, highest_v: float) -> str:
        wiring = self.wiring
        charges = wiring.fixed == "bulk_charger" or wiring.ceiling is not None
        if drive.firmware:
            return "it runs no programs"
        if drive.low_a < 0 if charges else drive.high_a > 0:
            return f"it only {'charges' if charges else 'discharges'}"
        if wiring.fixed:
            return _unlike(getattr(self._held.options, wiring.fixed), drive)
        amps, volts = max(drive.high_a, -drive.low_a), (drive.ceiling_v or 0) if charges else highest_v
        if amps > wiring.max_current:
            return f"{amps:g} A is more than its {wiring.max_current:g} A"
        if amps < (noise_a := self._held.profile.current_noise):
            return f"{amps:g} A is less than the {noise_a:g} A that it can tell from zero"
        return f"{volts:g} V is more than its {wiring.max_voltage:g} V" if volts > wiring.max_voltage else ""

    def deliver(self, outputs: Outputs) -> float:
        wiring, drive = self.wiring, outputs.drive
        assert drive
        ceiling_v = drive.ceiling_v if outputs.ceiling_v is None else outputs.ceiling_v
        if wiring.ceiling and (ceiling_v is None or ceiling_v > wiring.max_voltage):
            raise DeviceError(f"{self.name}: it cannot hold a ceiling of {ceiling_v} V")
        discharge = (drive.low_a, drive.cutoff_v, outputs.activation)
        with self._held.talking:
            if self.live and self._cut_off and discharge == self._discharge:
                return 0.0  # the battery has only recovered
            starting = self._cut_off or not self.live
            if starting:
                self._held.prepare(self.name)
                self._held.unwatch(*wiring.off)
                self._judge.switched_on()
            self._discharge, self._cut_off = discharge, False
            self._judge.set_to(abs(outputs.current_a), drive.cutoff_v or 0.0)
            self._held.hold(self._levels(drive, ceiling_v, abs(outputs.current_a)))
            on_s = self._switch_on() if starting else 0.0
            self.live = True
        return on_s

    def stop(self) -> None:
        wiring = self.wiring
        with self._held.talking:
            self.live = False
            self._held.unwatch(*wiring.on, wiring.cutoff, wiring.ceiling, wiring.current)
            self._held.expected.update(wiring.off)
            self._held.release(wiring.off, self.name)

    def follow(self, measured: DeviceReading) -> None:
        """One poll while it is live."""
        if self._cut_off:
            measured.cut_off = True
        elif not (self._has_flag or measured.drifted or measured.voltage_v is None):
            self._judge.saw(measured.voltage_v)

    def notice_cut_off(self, seen: Snapshot) -> None:
        """If this load has stopped at its cut-off, it is no longer expected to be on."""
        if self.live and not self._cut_off and self._is_cut_off(seen):
            self._accept_cut_off()

    def _levels(self, drive: Drive, ceiling_v: float | None, amps: float) -> Settings:
        wiring = self.wiring
        peak_a = max(drive.high_a, -drive.low_a)
        return _named(
            (wiring.cutoff, _voltage(self._held, drive.cutoff_v)),
            (wiring.ceiling, _voltage(self._held, ceiling_v)),
            (wiring.current, Level(amps, self._held.resolution.tolerance_a(peak_a, wiring.max_current))),
        )

    def _switch_on(self) -> float:
        """Returns how long it has been on. A weak battery can reach the cut-off before that reads back."""
        held, flags = self._held, ["cut_off"] if self.wiring.cutoff and self._has_flag else []
        # A flag that is left from the last discharge must not end the wait for a slow read-back.
        flag_is_clear = flags and not held.unit.read(flags).raw("cut_off")
        try:
            held.hold(self.wiring.on, or_else={"cut_off": 1} if flag_is_clear else None)
        except NotHeld:
            if not self._is_cut_off(held.unit.read([*flags, *held.expected])):
                raise
            self._accept_cut_off()
            return 0.0
        return held.unit.since_written_s(self.wiring.on)

    def _is_cut_off(self, seen: Snapshot) -> bool:
        if not (self.wiring.cutoff and seen.differences(self.wiring.on)):
            return False
        if self._has_flag:
            return bool(seen.raw("cut_off"))
        others = {key: value for key, value in self._held.expected.items() if key not in self.wiring.on}
        restarted = bool(seen.differences(others))
        return not restarted and self._judge.explains_stop()

    def _accept_cut_off(self) -> None:
        self._cut_off = True
        self._held.unwatch(*self.wiring.on)


class FirmwareSupply:
    """The cycler's firmware, as one more supply."""

    holds_floor = False

    def __init__(self, held: HeldSettings, wiring: FirmwareMap, all_off: Callable[[], None]) -> None:
        self.name, self.backstop = f"{held.name} program", _backstop(held, wiring.backstop)
        self._held, self._wiring, self._all_off = held, wiring, all_off
        self.following = False
        self._activation: int | None = None  # None while a program that was found running awaits its drive

    def refusal(self, drive: Drive, highest_v: float) -> str:
        if drive.firmware is None:
            return "it runs only the cycler's own programs"
        if not self._start(drive):
            return f"its profile has no `{self._key(drive)}`"
        needs = {"external_load": drive.low_a}
        if self._key(drive) != "capacity_test":
            needs["bulk_charger"] = drive.high_a
        for key in (each.fixed for each in self._held.profile.supplies.values() if each.fixed in needs):
            assert key
            if not (rated := getattr(self._held.options, key)):
                return f"it needs the `{key}`, which the rig file does not give"
            if not _near(needs[key], rated):
                return f"its `{key}` is fixed at {rated.current:g} A, not {abs(needs[key]):g} A"
        return ""

    def deliver(self, outputs: Outputs) -> float:
        wiring, drive, held = self._wiring, outputs.drive, self._held
        assert drive and drive.firmware
        with held.talking:
            if self.following and self._activation in (None, outputs.activation):
                held.prepare(self.name)
            else:
                ceiling_v = _rated_ceiling(drive) if wiring.compensation else outputs.ceiling_v
                self._all_off()
                held.prepare(self.name)
                held.hold(
                    _named(
                        (wiring.cutoff, _voltage(held, drive.cutoff_v)),
                        (wiring.ceiling, _voltage(held, ceiling_v)),
                        (wiring.compensation, drive.compensation_v_per_k),
                        (wiring.cycles, drive.firmware.cycles),
                    )
                )
                held.expected = {}  # from here on, the firmware works the outputs
                self._launch(self._start(drive))
            self.following, self._activation = True, outputs.activation
        return 0.0

    def stop(self) -> None:
        self._all_off()

    def adopt(self) -> None:
        """Follows a program that an earlier process started."""
        self._held.expected = {}
        self.following, self._activation = True, None

    def follow(self, seen: Snapshot, measured: DeviceReading) -> None:
        """One poll while it is following a program."""
        phase = _running_phase(seen) or _running_phase(self._held.unit.read(["phase"]))
        measured.firmware_phase = phase
        if not phase:
            measured.drifted = f"{self._held.name}: its program has stopped, as after a restart"

    def _launch(self, start: Settings) -> None:
        """A start that got no reply is sent again only if the program has not begun."""
        unit = self._held.unit
        for _ in range(TRIES):
            acknowledged = True
            try:
                for key in start:
                    unit.write(key, start)
            except Unanswered:
                acknowledged = False
                unit.retrier.count += 1
            if any(_running_phase(unit.read(["phase"])) for _ in unit.while_settling(start)):
                return
            if acknowledged:
                break
        raise ModbusError("it did not start its program")

    def _key(self, drive: Drive) -> str:
        assert drive.firmware
        recharges = drive.firmware.name == "capacity_test" and drive.firmware.recharge
        return "capacity_test_with_recharge" if recharges else drive.firmware.name

    def _start(self, drive: Drive) -> dict[str, float]:
        return dict(getattr(self._wiring, self._key(drive)))


class ModbusChamber:
    """A controller with a set-point, or a mains relay in front of a thermostat."""

    def __init__(self, device: Device, held: HeldSettings, wiring: ChamberMap) -> None:
        self.device, self._wiring, self._thermostat = device, wiring, held.options.thermostat
        self._held = held
        self.name = device.name if self._thermostat is None else f"{device.name} chamber"
        holds = "its last set-point" if self._thermostat is None else f"{self._thermostat:g} °C"
        self.backstop = _backstop(held, f"nothing; it holds {holds} until someone switches it off")

    def refusal(self, degc: float) -> str:
        if self._thermostat is not None:
            return (
                "" if abs(degc - self._thermostat) <= 0.5 else f"its thermostat is at {self._thermostat:g} °C"
            )
        low, high = self._held.options.range or self._wiring.range or (-math.inf, math.inf)
        return "" if low <= degc <= high else f"its range is {low:g} to {high:g} °C"

    def set(self, degc: float | None) -> None:
        held, wiring = self._held, self._wiring
        if degc is not None and (why := self.refusal(degc)):
            raise DeviceError(f"{self.name}: it cannot hold {degc:g} °C, as {why}")
        with held.talking:
            if degc is None:
                held.unwatch("setpoint", *wiring.on)
                held.expected.update(wiring.off)
                held.release(wiring.off, self.name)
                return
            held.prepare(self.name)
            held.unwatch(*wiring.off)
            if self._thermostat is None:
                held.hold({"setpoint": Level(degc, SETPOINT_TOLERANCE_K)})
            held.hold(wiring.on)


def _unlike(rated: FixedLoad, drive: Drive) -> str:
    """How a drive differs from the one thing that a fixed source does."""
    if drive.shape or drive.floor_v or not _near(drive.high_a, rated):
        return f"it is fixed at {rated.current:g} A"
    if isinstance(rated, FixedCharger) and (
        abs((_rated_ceiling(drive) or 0) - rated.voltage) > 0.05
        or abs(drive.compensation_v_per_k - rated.compensation) > 0.001
    ):
        return f"it is fixed at {rated.voltage:g} V and {rated.compensation * 1e3:g} mV/°C"
    return ""


def _near(amps: float, rated: FixedLoad) -> bool:
    return abs(abs(amps) - rated.current) <= 0.02 * rated.current


def _rated_ceiling(drive: Drive) -> float | None:
    return drive.ceiling_v and drive.ceiling_v + drive.compensation_v_per_k * (
        RATED_DEGC - drive.reference_degc
    )


def _named(*settings: tuple[str | None, float | None]) -> dict[str, float]:
    return {name: value for name, value in settings if name and value is not None}


def _voltage(held: HeldSettings, volts: float | None) -> Level | None:
    return None if volts is None else Level(volts, held.resolution.tolerance_v(volts))


def _running_phase(seen: Snapshot) -> str:
    phase = seen.label("phase")
    return "" if phase == "idle" else phase


def _backstop(held: HeldSettings, otherwise: str) -> str:
    if held.watchdog:
        return f"its watchdog switches it off {held.watchdog.timeout_s:g} s after the PC goes silent"
    if held.profile.heartbeat:
        return f"{otherwise} (its `heartbeat` is written, but nothing verifies that a watchdog is armed)"
    return otherwise
