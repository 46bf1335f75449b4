"""A VISA source's own watchdog: arming it, feeding it, and noticing that it has expired."""

from orchestrator.rig.visa.instrument import VisaInstrument, VisaRefusal
from orchestrator.rig.visa.profile import WatchdogCommands


class VisaWatchdog:
    def __init__(self, instrument: VisaInstrument, commands: WatchdogCommands, timeout_s: float) -> None:
        self.timeout_s, self.fed_by_any_traffic = timeout_s, not commands.feed
        self._settings = instrument.select(commands.arm)
        self._numbers = {"seconds": timeout_s}
        self._instrument = instrument
        self._feed, self._expired = instrument.select(commands.feed), instrument.select(commands.expired)
        self._was_protecting = False  # the output has been on at some time since the last check
        self.unreported_expiry = False

    def arm(self) -> None:
        """Sends only what differs, since an instrument may store these settings in memory that wears."""
        instrument = self._instrument
        with instrument.session():
            instrument.configure()
            try:
                wrong = [
                    each for each in self._settings if not each.ask or instrument.differs(each, self._numbers)
                ]
                instrument.run([*wrong, *self._feed], self._numbers)
            except VisaRefusal as refusal:
                raise VisaRefusal(f"its watchdog is not armed ({refusal})") from None

    def feed(self) -> None:
        if self._feed and self._was_protecting:
            with self._instrument.session():
                self._instrument.run(self._feed, self._numbers)

    def protect(self) -> None:
        """To be called before the output is switched on."""
        self.check(output_on=False)
        self.arm()
        self._was_protecting = True

    def how_disarmed(self) -> str:
        """How its settings differ from those that armed it, or ""."""
        for command in self._settings:
            if command.ask and (difference := self._instrument.confirmed_difference(command, self._numbers)):
                return f"its watchdog is not armed ({difference})"
        return ""

    def check(self, output_on: bool) -> None:
        """Notes an expiry. Call it before `setup` is sent again, which may clear the signs of one."""
        if self._was_protecting and self._expired:
            self.unreported_expiry |= all(
                self._instrument.confirmed_difference(each) for each in self._expired
            )
        self._was_protecting = output_on and not self.unreported_expiry
