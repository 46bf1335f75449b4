"""A supply, load or source-measure unit, driven from its profile.

It is always given a voltage as well as a current, so that it settles or stops if the PC dies.
Whenever its state is in doubt it is made idle, and `read` says that it has drifted.
"""

import math
import time

from orchestrator.model.program import Drive
from orchestrator.model.signals import Outputs
from orchestrator.rig.cutoff import CutOffJudge
from orchestrator.rig.protocols import DeviceReading, Supply
from orchestrator.rig.readback import read_back_s
from orchestrator.rig.retry import attempts
from orchestrator.rig.visa import levels
from orchestrator.rig.visa.commands import ProfileCommand, fill
from orchestrator.rig.visa.delivery import Delivery
from orchestrator.rig.visa.instrument import Rows, VisaInstrument, VisaRefusal
from orchestrator.rig.visa.levels import peak, rounded
from orchestrator.rig.visa.link import VisaError
from orchestrator.rig.visa.options import VisaOptions
from orchestrator.rig.visa.profile import SourceProfile
from orchestrator.rig.visa.watchdog import VisaWatchdog

JUMP = 0.1  # a voltage that differs from the last by this share is measured again before it steers a level


class VisaSource(VisaInstrument):
    """Both the Device and its one Supply."""

    watchdog: VisaWatchdog | None

    def __init__(self, name: str, options: VisaOptions, profile: SourceProfile) -> None:
        highest_v = max(corner.up_to for corner in profile.envelope)
        self._max_v = options.max_voltage or profile.max_voltage or highest_v
        self._max_a = max(corner.current for corner in profile.envelope)
        channel = options.channel or next(iter(profile.channels), None)
        wiring = {"channel": channel, "return_channel": options.return_channel, "max_volts": self._max_v}
        super().__init__(name, options, profile, {k: x for k, x in wiring.items() if x is not None})
        self._profile, self._steps = profile, profile.resolution.overridden_by(options.resolution)
        self._measuring = {state: self.select(profile.measure, state) for state in ("idle", "driving")}
        self._watching = {state: self.select(profile.watch, state) for state in ("idle", "driving")}
        self._delivery: Delivery | None = None
        self._lost = ""  # how a delivery ended without `stop`
        self._judge = CutOffJudge()
        self._shows_by = 0.0
        self._battery_v: float | None = None
        self.supplies: tuple[Supply, ...] = (self,)
        self.holds_floor = levels.holds_floor(profile)
        self.backstop = profile.backstop
        self.current_noise_a = profile.current_noise
        idle = {name for command in self._measuring["idle"] for name in command.gives}
        self.measures = frozenset(k for k, x in (("voltage_v", "volts"), ("current_a", "amps")) if x in idle)
        self._settings = [each for each in self.select(profile.levels + profile.start) if each.ask]
        if commands := profile.watchdog:
            seconds = commands.timeout_s(options.watchdog)
            self.watchdog = VisaWatchdog(self, commands, seconds)
            self.backstop = f"its watchdog switches it off {seconds:g} s after the PC goes silent"

    def refusal(self, drive: Drive, highest_v: float) -> str:
        volts = max(highest_v, drive.ceiling_v or 0.0)
        return levels.kind_refusal(self._profile, drive) or levels.size_refusal(
            self._profile, self._steps, self._max_v, peak(drive), volts
        )

    def deliver(self, outputs: Outputs) -> float:
        drive = outputs.drive
        assert drive
        with self.session():
            if peak(drive) > self._max_a:
                raise VisaRefusal(f"it gives {self._max_a:g} A at most, not {peak(drive):g} A")
            ranges, now = levels.ranges(self._profile, self._max_v, drive), self._delivery
            if now and now.cut_off and now.is_same_discharge(outputs):
                return 0.0  # the battery has only recovered
            if now and self._state_is_known() and now.ranges == ranges and not now.cut_off:
                now.outputs = outputs
                self._level(now)
                return 0.0
            charging = drive.high_a > 0 and self._profile.does != "discharge"
            return self._start(Delivery(self._profile, self._steps, self._max_v, outputs, ranges, charging))

    def stop(self) -> None:
        with self.session():
            was_on, self._delivery, self._lost = self._delivery, None, ""
            if was_on or not self._configured or self._doubt("idle") or not self._watching["idle"]:
                self._go_idle()
            self._check_watchdog()

    def off(self) -> None:
        opens = self._profile.open_when_off
        with self._link.lock:
            self._delivery, self._lost, self._set_up_on = None, "", 0
            self._insist(self._switch_off if opens is True or opens in self._features else self._go_idle)

    def read(self) -> DeviceReading:
        with self.session():
            if expired := self._check_watchdog():
                self._recover(expired)
            elif not self._state_is_known():
                self._recover("the link was lost, or a command failed")
            measured = self._poll()
            if expired and self.watchdog:
                self.watchdog.unreported_expiry = False
                measured.watchdog_expired = measured.drifted = f"{self.name}: {expired}"
            return measured

    def probe(self) -> Rows:
        profile = self._profile
        with self.session():
            rows = self._show(
                self.select(profile.probe or profile.measure + profile.watch, "idle", "driving")
            )
        names = {"volts": ("voltage_v", 1), "amps": ("current_a", self._sign)}
        return [
            (names[name][0], raw, names[name][1] * x) if name in names and x is not None else (name, raw, x)
            for name, raw, x in rows
        ]

    @property
    def _sign(self) -> int:
        return 1 if self._profile.positive == "charge" else -1

    def _state_is_known(self) -> bool:
        """A delivery outlives a new connection, if each poll can see whether the instrument has restarted."""
        return self._configured or bool(self._set_up_on and self._delivery and self._watching["driving"])

    def _check_watchdog(self) -> str:
        if not self.watchdog:
            return ""
        self.watchdog.check(output_on=bool(self._delivery and not self._delivery.cut_off))
        return "its watchdog expired and switched its output off" if self.watchdog.unreported_expiry else ""

    def _start(self, now: Delivery) -> float:
        """Returns how long it has been on."""
        self._check_watchdog()
        if self._delivery or not self._configured:
            self._go_idle()  # ranges change only with the current off
        if self._profile.does == "both":
            self._read_terminals("idle")
        self._delivery, self._lost = now, ""
        self._judge.switched_on()
        self.run(self.select(self._profile.start), now.ranges)
        if self.watchdog:
            self.watchdog.protect()  # after `start`, because a change of mode may reset it
        self._level(now)
        on_at = time.monotonic()
        try:
            self.run(on := self.select(self._profile.on), now.numbers)
            self._allow_for_lag(on)
        except VisaRefusal:
            # A weak battery can fall to the cut-off before the load is read back as on.
            if now.charging or self._link.errors() or self._alarm() or not self._has_cut_off(now):
                raise
            now.cut_off = True
        return 0.0 if now.cut_off else time.monotonic() - on_at

    def _level(self, now: Delivery) -> None:
        """Sends what changed. A current falls before the voltage moves, and rises after."""
        old, new = now.levels, now.next_levels(self._battery_v)
        if new == old:
            return
        before, after = {**self._wiring, **now.numbers}, {**self._wiring, **now.ranges, **new}
        changed = [
            each
            for each in self.select(self._profile.levels)
            if not old or (each.send and fill(each.send, before) != fill(each.send, after))
        ]
        falling = new["amps"] < old.get("amps", 0.0)
        currents = levels.currents(0.0, True).keys()
        self.run(sorted(changed, key=lambda each: each.needs.isdisjoint(currents) == falling), after)
        now.levels = new
        self._judge.set_to(new["amps"], new["volts"])

    def _poll(self) -> DeviceReading:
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

    def _follow(self, now: Delivery, measured: DeviceReading, doubt: str) -> str:
        """One poll of a delivery. Gives what is wrong with the instrument."""
        volts, amps = measured.voltage_v, measured.current_a
        assert volts is not None and amps is not None
        if (doubt or self._profile.cut_off) and self._has_cut_off(now):
            now.cut_off = True
            if self._profile.cut_off:
                self._go_idle()  # its protection has latched, but the output may still be programmed on
            return ""
        if doubt := doubt or (self.watchdog.how_disarmed() if self.watchdog else ""):
            return doubt
        now.polls += 1
        self._judge.saw(volts)
        # One setting a poll is enough to notice a turned knob soon.
        setting = self._settings[now.polls % len(self._settings)] if self._settings else None
        if setting and (doubt := self.confirmed_difference(setting, now.numbers)):
            return doubt
        if self._profile.does == "both":
            measured.cut_off = now.has_settled_at_cut_off(self._battery_v, amps)
            self._level(now)
        return ""

    def _has_cut_off(self, now: Delivery) -> bool:
        """Whether it has switched itself off at its cut-off voltage."""
        if self._profile.cut_off:
            return any(self.confirmed_difference(each) for each in self.select(self._profile.cut_off))
        if self._profile.does != "discharge" or self._doubt("idle"):
            return False
        restarted = any(self.confirmed_difference(setting, now.numbers) for setting in self._settings)
        return not restarted and self._judge.explains_stop()

    def _recover(self, cause: str) -> None:
        if self._delivery and not self._delivery.cut_off:
            self._delivery, self._lost = None, cause
        self._set_up_on = 0
        self._go_idle()

    def _go_idle(self) -> None:
        """High impedance, but still a voltmeter. If it cannot be that, off is the next best."""
        try:
            self.configure()
            numbers: dict[str, float] = {}
            commands = self.select(self._profile.idle or self._profile.off)
            for command in commands:
                if "battery_volts" in command.needs:
                    self._read_terminals("idle")
                    volts = self._battery_v or 0.0
                    volts = min(max(0.0, volts), self._max_v) if math.isfinite(volts) else self._max_v
                    numbers["battery_volts"] = rounded(volts, self._steps.voltage)
                self._do(command, numbers)
            if commands:
                self._no_errors(commands[-1], numbers)
            self._allow_for_lag(commands)
        except VisaRefusal as refusal:
            try:
                self._run_all(self.select(self._profile.off), wait=False)
            except (VisaRefusal, VisaError) as failure:
                raise type(failure)(f"{refusal}; then {failure}") from failure
            raise
        self._set_up_on = self._link.connections

    def _switch_off(self) -> None:
        self._send_off(self.select(self._profile.off))
        self._check_watchdog()

    def _read_terminals(self, state: str) -> DeviceReading:
        """Gives the first reading, wild or not. A two-way source steers by a voltage that is confirmed."""
        last_v, measured = self._battery_v, self._measure_terminals(state)
        self._battery_v = volts = measured.voltage_v
        if (
            self._profile.does == "both"
            and last_v
            and volts is not None
            and abs(volts - last_v) > JUMP * abs(last_v)
        ):
            self._battery_v = self._measure_terminals(state).voltage_v
        return measured

    def _measure_terminals(self, state: str) -> DeviceReading:
        found = self._measure(self._measuring[state])
        volts, amps = found.get("volts"), found.get("amps")
        return DeviceReading(
            None if volts is None else volts - found.get("return_volts", 0.0),
            None if amps is None else self._sign * amps + 0.0,
        )

    def _doubt(self, state: str) -> str:
        for _ in attempts(self._shows_by - time.monotonic()):
            if not (doubt := self._watch(state)):
                self._shows_by = 0.0
                break
        return doubt

    def _watch(self, state: str) -> str:
        if self._watching[state] or state == "idle" or self._profile.does != "discharge":
            return next(filter(None, map(self.confirmed_difference, self._watching[state])), "")
        # A load with no `watch` still stops at its cut-off. The read-back of `off` shows that, asked twice.
        checks = [each for each in self.select(self._profile.off) if each.ask] * 2
        return "its input is off" if checks and not any(self.differs(each, {}) for each in checks) else ""

    def _allow_for_lag(self, commands: list[ProfileCommand]) -> None:
        """Where nothing reads a switch back at once, `watch` must give it time to show."""
        reads_back = any(command.ask for command in commands)
        self._shows_by = 0.0 if reads_back else time.monotonic() + read_back_s(self.settle_s)

    def _alarm(self) -> str:
        try:
            for command in self.select(self._profile.alarms):
                self._do(command, {}, wait=False)
        except VisaRefusal as refusal:
            return f"{self.name}: {refusal}"
        return ""

    def _agrees(self, name: str, held: float, sent: float) -> bool:
        tolerance = 0.0
        if name.endswith("volts"):
            tolerance = self._steps.tolerance_v(sent)
        elif name.endswith("amps"):
            tolerance = self._steps.tolerance_a(
                peak(self._delivery.drive) if self._delivery else sent, self._max_a
            )
        return math.isclose(held, sent, rel_tol=1e-4, abs_tol=tolerance)
