"""A supply, load or source-measure unit, driven from its profile.

It is always given a voltage as well as a current, so that it settles or stops if the PC dies.
Whenever its state is in doubt it is made idle, and `read` says that it has drifted.
"""

import math
from dataclasses import dataclass, field

from orchestrator.model.excitation import Prbs, Tones
from orchestrator.model.program import Drive
from orchestrator.model.signals import Outputs
from orchestrator.rig.protocols import DeviceReading, Supply
from orchestrator.rig.visa.commands import fill
from orchestrator.rig.visa.instrument import Rows, VisaInstrument, VisaRefusal
from orchestrator.rig.visa.link import VisaError
from orchestrator.rig.visa.options import VisaOptions
from orchestrator.rig.visa.profile import SourceProfile

TRIP_ABOVE = 1.2  # over-voltage protection, as a multiple of the ceiling
AT_CUT_OFF, NEAR_CUT_OFF = 1.02, 1.05  # a battery this close to it has reached it, or may well have


@dataclass
class _Delivery:
    """What the instrument was told since it was last idle."""

    outputs: Outputs
    ranges: dict[str, float]
    charging: bool
    levels: dict[str, float] = field(default_factory=dict)
    loaded_v: float | None = None  # the last voltage seen with the output on
    polls: int = 0
    cut_off: bool = False

    @property
    def numbers(self) -> dict[str, float]:
        return self.ranges | self.levels


class VisaSource(VisaInstrument):
    """Both the Device and its one Supply."""

    def __init__(self, name: str, options: VisaOptions, profile: SourceProfile) -> None:
        highest_v = max(corner.up_to for corner in profile.envelope)
        self._max_v = options.max_voltage or profile.max_voltage or highest_v
        channel = options.channel or next(iter(profile.channels), None)
        wiring = {"channel": channel, "return_channel": options.return_channel, "max_volts": self._max_v}
        super().__init__(name, options, profile, {k: x for k, x in wiring.items() if x is not None})
        self._profile = profile
        self._measuring = {state: self._select(profile.measure, state) for state in ("idle", "driving")}
        self._watching = {state: self._select(profile.watch, state) for state in ("idle", "driving")}
        self._settings = [each for each in self._select(profile.levels + profile.start) if each.ask]
        self._delivery: _Delivery | None = None
        self._lost = ""  # how a delivery ended without `stop`
        self._stopped: _Delivery | None = None  # the last that was found off, for no known reason
        self._battery_v: float | None = None
        self.supplies: tuple[Supply, ...] = (self,)
        self.backstop = profile.backstop
        self.current_noise_a = profile.current_noise
        idle = {name for command in self._measuring["idle"] for name in command.gives}
        self.measures = frozenset(k for k, x in (("voltage_v", "volts"), ("current_a", "amps")) if x in idle)

    def refusal(self, drive: Drive, highest_v: float) -> str:
        profile, peak_a = self._profile, _peak(drive)
        if drive.firmware:
            return "it has no programs of its own"
        if drive.high_a > 0 and profile.does == "discharge":
            return "it cannot charge"
        if drive.low_a < 0 and profile.does == "charge":
            return "it cannot discharge"
        if isinstance(drive.shape, Prbs) and drive.shape.clock_hz > profile.fastest_clock:
            return f"it follows a clock of {profile.fastest_clock:g} Hz at most"
        if isinstance(drive.shape, Tones) and max(drive.shape.frequencies_hz) > profile.fastest_tone:
            return f"its readings follow a sine of {profile.fastest_tone:g} Hz at most"
        volts = max(highest_v, drive.ceiling_v or 0.0)
        most_a = max((corner.current for corner in profile.envelope if corner.up_to >= volts), default=0.0)
        if volts > self._max_v:
            advice = "; raise its `max_voltage`" if most_a else ""
            return f"it works up to {self._max_v:g} V, not {volts:g} V{advice}"
        if peak_a > most_a:
            return f"it gives {most_a:g} A at most at {volts:g} V, not {peak_a:g} A"
        if profile.power and peak_a * volts > profile.power:
            return f"it takes {profile.power:g} W at most, not {peak_a * volts:.4g} W"
        if 0 < peak_a < profile.resolution.current:
            return f"it sets its current in steps of {profile.resolution.current:g} A"
        return ""

    def deliver(self, outputs: Outputs) -> None:
        drive = outputs.drive
        assert drive
        with self._session():
            ranges, now = self._ranges(drive), self._delivery
            if now and now.cut_off and _same_discharge(now.outputs, outputs):
                return  # the battery has only recovered
            if now and self._configured and now.ranges == ranges and not now.cut_off:
                now.outputs = outputs
                self._level(now)
                return
            if now or not self._configured:
                self._go_idle()  # ranges change only with the current off
            if self._profile.does == "both":
                self._read_terminals("idle")
            now = _Delivery(outputs, ranges, charging=drive.high_a > 0 and self._profile.does != "discharge")
            self._delivery, self._lost = now, ""
            self._run(self._select(self._profile.start), ranges)
            self._level(now)
            self._switch_on(now)

    def stop(self) -> None:
        with self._session():
            was_on, self._delivery, self._lost = self._delivery, None, ""
            if was_on or not self._configured or self._doubt("idle") or not self._watching["idle"]:
                self._go_idle()

    def off(self) -> None:
        opens = self._profile.open_when_off
        with self._link.lock:
            self._delivery, self._lost, self._set_up_on = None, "", 0
            self._insist(self._switch_off if opens is True or opens in self._features else self._go_idle)

    def read(self) -> DeviceReading:
        with self._session():
            if not self._configured:
                self._recover("the link was lost, or a command failed")
            now = self._delivery
            state = "driving" if now and not now.cut_off else "idle"
            measured = self._read_terminals(state)
            doubt = self._doubt(state)
            if now and state == "driving":
                measured.alarm = self._alarm()
                doubt = self._follow(now, measured, doubt)
            if doubt:
                self._recover(doubt)
                # What it measured may mean something else in the state that it was really in.
                measured, alarm = self._read_terminals("idle"), measured.alarm
                measured.alarm = alarm
            measured.cut_off |= bool(self._delivery and self._delivery.cut_off)
            if self._lost or doubt:
                measured.drifted = f"{self.name}: {self._lost or doubt}"
            return measured

    def probe(self) -> Rows:
        profile = self._profile
        with self._session():
            rows = self._show(
                self._select(profile.probe or profile.measure + profile.watch, "idle", "driving")
            )
        names = {"volts": ("voltage_v", 1), "amps": ("current_a", self._sign)}
        return [
            (names[name][0], raw, names[name][1] * x) if name in names and x is not None else (name, raw, x)
            for name, raw, x in rows
        ]

    @property
    def _sign(self) -> int:
        return 1 if self._profile.positive == "charge" else -1

    def _ranges(self, drive: Drive) -> dict[str, float]:
        profile, peak_a = self._profile, _peak(drive)
        corners = [corner for corner in profile.envelope if corner.current >= peak_a]
        if not corners:
            raise VisaRefusal(f"{peak_a:g} A is beyond it")
        most_a = max(corner.current for corner in corners)
        ranges = {
            "range_volts": min(self._max_v, max(corner.up_to for corner in corners)),
            "range_amps": min((each for each in profile.current_ranges if each >= peak_a), default=most_a),
            "trip_volts": min(TRIP_ABOVE * (drive.ceiling_v or self._max_v), 1.1 * self._max_v),
        }
        used = {name for each in profile.start + profile.levels + profile.on for name in each.needs}
        return {
            name: round(x, 2) if name == "trip_volts" else x for name, x in ranges.items() if name in used
        }

    def _levels(self, now: _Delivery) -> dict[str, float]:
        profile, outputs, drive = self._profile, now.outputs, now.outputs.drive
        assert drive
        wanted_a = outputs.current_a
        if profile.does == "both" and wanted_a:  # at zero it keeps its direction, and switches nothing
            now.charging = wanted_a > 0
        sign = 1 if now.charging else -1
        if now.charging:
            volts = outputs.ceiling_v or drive.ceiling_v
        else:  # a load stops at its voltage, so it gets the cut-off; the bench tapers to the floor
            volts = (profile.does == "both" and drive.floor_v) or drive.cutoff_v
        if volts is None or not math.isfinite(volts + wanted_a):
            raise VisaRefusal("it was given no voltage to stop at, or no current")
        amps = min(max(0.0, sign * wanted_a), _peak(drive))
        # Against a battery that is already past the voltage, a two-way source would drive backwards.
        flowing = now.levels.get("amps", 0.0) > profile.least_current
        past_v = sign * ((self._battery_v or volts) - volts)
        if profile.does == "both" and past_v > (self._margin_v(volts) if flowing else 0.0):
            amps = 0.0
        steps = profile.resolution
        return {
            "volts": _round(volts, steps.voltage),
            "amps": max(_round(amps, steps.current), profile.least_current),
        }

    def _level(self, now: _Delivery) -> None:
        """Sends what changed. A current falls before the voltage moves, and rises after."""
        old, new = now.levels, self._levels(now)
        if new == old:
            return
        before, after = {**self._wiring, **now.numbers}, {**self._wiring, **now.ranges, **new}
        changed = [
            each
            for each in self._select(self._profile.levels)
            if not old or (each.send and fill(each.send, before) != fill(each.send, after))
        ]
        falling = new["amps"] < old.get("amps", 0.0)
        self._run(sorted(changed, key=lambda each: ("amps" in each.needs) != falling), after)
        now.levels = new

    def _switch_on(self, now: _Delivery) -> None:
        try:
            self._run(self._select(self._profile.on), now.numbers)
        except VisaRefusal:
            # A flat battery can sag to a load's cut-off before the input is read back.
            if self._profile.does != "discharge" or self._link.errors():
                raise
            if not (self._read_terminals("idle").voltage_v or math.inf) <= NEAR_CUT_OFF * now.levels["volts"]:
                raise
            now.cut_off = True

    def _follow(self, now: _Delivery, measured: DeviceReading, doubt: str) -> str:
        """One poll of a delivery. Gives what is wrong with the instrument."""
        volts, amps = measured.voltage_v, measured.current_a
        assert volts is not None and amps is not None
        if doubt:
            now.cut_off = self._stopped_itself(now)
            return "" if now.cut_off else doubt
        now.polls, now.loaded_v = now.polls + 1, volts
        # One setting a poll is enough to notice a turned knob soon.
        if self._settings and (
            doubt := self._differs(self._settings[now.polls % len(self._settings)], now.numbers)
        ):
            return doubt
        if self._profile.does == "both":
            drive, limit_v = now.outputs.drive, now.levels["volts"]
            held_back = -amps < 0.98 * -now.outputs.current_a - self.current_noise_a
            at_limit = volts <= limit_v + self._margin_v(limit_v)
            measured.cut_off = bool(
                drive and not drive.floor_v and not now.charging and held_back and at_limit
            )
            self._level(now)
        return ""

    def _stopped_itself(self, now: _Delivery) -> bool:
        """Whether a load, found off, went off at its cut-off. It does not say, and the battery recovers.

        A wrong "no" costs little: it is switched on again, and stops again before the next poll.
        """
        if self._profile.does != "discharge" or self._doubt("idle"):
            return False
        if any(self._differs(setting, now.numbers) for setting in self._settings):
            return False
        before, self._stopped = self._stopped, now
        if now.loaded_v is not None:
            return now.loaded_v <= AT_CUT_OFF * now.levels["volts"]
        if not (before and _same_discharge(before.outputs, now.outputs)):
            return False
        now.loaded_v = before.loaded_v  # still none if a worn battery has collapsed at once both times
        return now.loaded_v is None or now.loaded_v <= NEAR_CUT_OFF * now.levels["volts"]

    def _recover(self, cause: str) -> None:
        if self._delivery and not self._delivery.cut_off:
            self._delivery, self._lost = None, cause
        self._set_up_on = 0
        self._go_idle()

    def _go_idle(self) -> None:
        """High impedance, but still a voltmeter. If it cannot be that, off is the next best."""
        try:
            if not self._configured:
                self._set_up()
            numbers: dict[str, float] = {}
            commands = self._select(self._profile.idle or self._profile.off)
            for command in commands:
                if "battery_volts" in command.needs:
                    volts = self._read_terminals("idle").voltage_v or 0.0
                    volts = min(max(0.0, volts), self._max_v) if math.isfinite(volts) else self._max_v
                    numbers["battery_volts"] = _round(volts, self._profile.resolution.voltage)
                self._do(command, numbers)
            if commands:
                self._no_errors(commands[-1], numbers)
        except VisaRefusal as refusal:
            try:
                self._switch_off()
            except (VisaRefusal, VisaError) as failure:
                raise type(failure)(f"{refusal}; then {failure}") from failure
            raise
        self._set_up_on = self._link.connections

    def _switch_off(self) -> None:
        if not any(command.ask for command in self._profile.off):
            self._link.errors()  # the queue is the only witness, so it must start empty
        self._run_all(self._select(self._profile.off))

    def _read_terminals(self, state: str) -> DeviceReading:
        found = self._measure(self._measuring[state])
        volts, amps = found.get("volts"), found.get("amps")
        self._battery_v = None if volts is None else volts - found.get("return_volts", 0.0)
        return DeviceReading(self._battery_v, None if amps is None else self._sign * amps + 0.0)

    def _doubt(self, state: str) -> str:
        return next(filter(None, (self._differs(each, {}) for each in self._watching[state])), "")

    def _alarm(self) -> str:
        try:
            for command in self._select(self._profile.alarms):
                self._do(command, {})
        except VisaRefusal as refusal:
            return f"{self.name}: {refusal}"
        return ""

    def _margin_v(self, volts: float) -> float:
        """How far its voltmeter may be from its own set voltage."""
        return 2 * self._profile.resolution.voltage + 0.002 * volts

    def _agrees(self, name: str, held: float, sent: float) -> bool:
        steps = self._profile.resolution
        step = steps.current if name.endswith("amps") else steps.voltage if name.endswith("volts") else 0.0
        return math.isclose(held, sent, rel_tol=1e-4, abs_tol=0.99 * step)


def _peak(drive: Drive) -> float:
    return max(abs(drive.low_a), abs(drive.high_a))


def _round(value: float, step: float) -> float:
    return round(round(value / step) * step, 12)


def _same_discharge(one: Outputs, other: Outputs) -> bool:
    a, b = one.drive, other.drive
    return bool(a and b and (a.low_a, a.cutoff_v, one.activation) == (b.low_a, b.cutoff_v, other.activation))
