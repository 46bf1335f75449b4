"""What every VISA device does alike: hold the link, run a profile's commands, and word what went wrong."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

from orchestrator.rig.protocols import DeviceError, Identity, Watchdog
from orchestrator.rig.readback import read_back_s
from orchestrator.rig.retry import attempts
from orchestrator.rig.visa.commands import Numbers, ProfileCommand, fill
from orchestrator.rig.visa.link import VisaError, link_to
from orchestrator.rig.visa.options import VisaOptions
from orchestrator.rig.visa.profile import VisaProfile

Rows = list[tuple[str, str, float | None]]


class VisaRefusal(Exception):
    """The instrument answers, but is not as it was told to be."""


class VisaInstrument:
    watchdog: Watchdog | None = None

    def __init__(self, name: str, options: VisaOptions, profile: VisaProfile, wiring: Numbers) -> None:
        self.name = name
        self.settle_s = profile.settle if options.settle is None else options.settle
        self._link = link_to(options, profile)
        self._address, self._common, self._wiring = options.visa, profile, wiring
        self._features = {*options.features, *(["serial"] if options.on_serial else [])}
        self._set_up_on = 0  # the connection on which it was configured; 0 if it must be again

    @property
    def retries(self) -> int:
        return self._link.retrier.count

    def identify(self) -> Identity:
        with self.session(connect=False):
            return self._link.identify()

    def close(self) -> None:
        with self._link.lock:
            self._link.close()

    @contextmanager
    def session(self, connect: bool = True) -> Iterator[None]:
        with self._link.lock:
            try:
                if connect:
                    self._link.connect()
                yield
            except BaseException as error:
                self._set_up_on = 0
                if not isinstance(error, VisaRefusal):  # even Ctrl-C can leave a reply on its way
                    self._link.close(failed=True)
                if isinstance(error, VisaRefusal | VisaError):
                    raise DeviceError(f"{self.name} ({self._address}): {error}") from error
                raise

    def _insist(self, switch_off: Callable[[], None]) -> None:
        """An old connection may have died unnoticed, which is no reason to leave a source on."""
        with self._link.lock:
            was_open = self._link.is_open
            try:
                with self.session():
                    switch_off()
            except DeviceError:
                if self._link.is_open or not was_open:
                    raise
                with self.session():
                    switch_off()

    @property
    def _configured(self) -> bool:
        return self._set_up_on == self._link.connections

    def configure(self) -> None:
        """Sends `setup`, unless this connection has had it."""
        if not self._configured:
            self._set_up()

    def _set_up(self) -> None:
        """Bare queries come first: they tell whether it speaks this language at all."""
        setup = self.select(self._common.setup)
        for command in setup:
            if not command.send:
                self._do(command, {})
        self._link.errors()  # older ones are not ours
        self.run([command for command in setup if command.send])

    def select(self, commands: Iterable[ProfileCommand], *state: str) -> list[ProfileCommand]:
        """Those that apply to this unit, as it is wired."""
        conditions = self._features.union(state)
        unwired = {"return_channel"} - self._wiring.keys()
        return [
            each
            for each in commands
            if conditions.issuperset(each.when)
            and conditions.isdisjoint(each.unless)
            and not each.needs & unwired
        ]

    def run(self, commands: list[ProfileCommand], numbers: Numbers | None = None) -> dict[str, float]:
        """Stops at the first that is not held. Gives the numbers in their replies."""
        found: dict[str, float] = {}
        for command in commands:
            found |= self._do(command, numbers or {})
        if commands:
            self._no_errors(commands[-1], numbers or {})
        return found

    def _send_off(self, commands: list[ProfileCommand]) -> None:
        """The first try waits for nothing. The second follows `setup`, which may put it in remote mode."""
        try:
            self._run_all(commands, wait=False)
        except VisaRefusal:
            with suppress(VisaRefusal):
                if self._common.setup:
                    self._set_up()
            self._run_all(commands)

    def _run_all(self, commands: list[ProfileCommand], wait: bool = True) -> None:
        """For switching off, which goes on past a command that fails."""
        reads_back = any(command.ask for command in commands)
        if not reads_back:
            self._link.errors()  # the queue is the only witness, so it must start empty
        refusals = []
        for command in commands:
            try:
                self._do(command, {}, wait)
            except VisaRefusal as refusal:
                refusals.append(str(refusal))
        errors = self._link.errors()
        # Where a read-back shows that it is off, an error from earlier or elsewhere changes nothing.
        if refusals or (errors and not reads_back):
            raise VisaRefusal("; ".join(refusals + errors))

    def _no_errors(self, last: ProfileCommand, numbers: Numbers) -> None:
        if errors := self._link.errors():
            text = fill(last.send or last.ask or "", {**self._wiring, **numbers})
            raise VisaRefusal(f"it reports {'; '.join(errors[:3])} at or before `{text}`")

    def _do(self, command: ProfileCommand, numbers: Numbers, wait: bool = True) -> dict[str, float]:
        """A setting that does not read back is asked for again, but is not sent again."""
        if command.send:
            if command.wait and command.ask and not self.differs(command, numbers):
                return {}  # spare the wait
            self._link.send(fill(command.send, {**self._wiring, **numbers}))
            if command.wait and not self._link.emulated:
                time.sleep(command.wait)
        if not command.ask:
            return {}
        for _ in attempts(read_back_s(self.settle_s) if command.send and wait else 0.0):
            try:
                return self._check(command, numbers)
            except VisaRefusal as refusal:
                last = refusal
        raise last

    def _check(self, command: ProfileCommand, numbers: Numbers) -> dict[str, float]:
        numbers = {**self._wiring, **numbers}
        query = fill(command.ask or "", numbers)
        answer = self._link.ask(query, expected=command.expected_form)
        found = command.parse(answer)
        if found is not None and all(self._agrees(k, x, numbers.get(k, x)) for k, x in found.items()):
            return found
        after = f" after `{fill(command.send, numbers)}`" if command.send else ""
        fact = f"`{query}` gives `{answer}`{after}"
        raise VisaRefusal(f"{command.means} ({fact})" if command.means else fact)

    def differs(self, command: ProfileCommand, numbers: Numbers) -> str:
        try:
            self._check(command, numbers)
        except VisaRefusal as refusal:
            return str(refusal)
        return ""

    def confirmed_difference(self, command: ProfileCommand, numbers: Numbers | None = None) -> str:
        """Asks twice, because one wild reply is no change."""
        return self.differs(command, numbers or {}) and self.differs(command, numbers or {})

    def _agrees(self, name: str, held: float, sent: float) -> bool:
        return math.isclose(held, sent, rel_tol=1e-4)

    def _measure(self, commands: list[ProfileCommand], numbers: Numbers | None = None) -> dict[str, float]:
        numbers, stray = {**self._wiring, **(numbers or {})}, self._common.stray
        found: dict[str, float] = {}
        for command in commands:
            if command.send:
                self._link.send(fill(command.send, numbers))
            if command.ask:
                answer = self._link.ask(fill(command.ask, numbers), stray, command.expected_form)
                if (parsed := command.parse(answer)) is None:
                    raise VisaError(
                        f"`{fill(command.ask, numbers)}` gives `{answer}`, not `{command.reply[0]}`"
                    )
                found |= parsed
        # No error code looks like the stray, so this query safely takes it off the wire.
        if stray and commands and (errors := self._link.errors(stray)):
            raise VisaRefusal(f"it reports {'; '.join(errors[:3])}")
        return found

    def _show(self, commands: Iterable[ProfileCommand]) -> Rows:
        """Only asks. A row for each number in a reply, or for the reply itself."""
        rows: Rows = []
        stray = self._common.stray
        for query, command in {fill(each.ask, self._wiring): each for each in commands if each.ask}.items():
            answer = self._link.ask(query, stray if command.gives else None)
            if stray and command.gives:
                self._link.errors(stray)
            numbers = command.parse(answer) or {}
            rows += [(name, answer, x) for name, x in numbers.items() if name != "status"] or [
                (query, answer, None)
            ]
        return rows
