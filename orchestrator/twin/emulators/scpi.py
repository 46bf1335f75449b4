"""What SCPI instruments share: messages, long and short headers, settings and the error queue."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from functools import cache, lru_cache
from typing import Any, ClassVar, NamedTuple, TypeVar

from orchestrator.twin.emulators.ports import Response
from orchestrator.twin.emulators.visa import EmulatedInstrument

UNDEFINED_HEADER = -113, "Undefined header"
DATA_TYPE = -104, "Data type error"
PARAMETER_COUNT = -109, "Missing or surplus parameter"
CONFLICT = -221, "Settings conflict"
OUT_OF_RANGE = -222, "Data out of range"
ILLEGAL_VALUE = -224, "Illegal parameter value"
QUEUE_OVERFLOW = -350, "Error queue overflow"

_BLOCK = re.compile(rb"[ ,]#([1-9])")
_PARAMETER = re.compile(r"""(?:\([^)]*\)|"[^"]*"|[^,])+""")
Method = TypeVar("Method", bound=Callable[..., Any])


class ScpiError(Exception):
    """A command that only leaves its code and text in the error queue."""


class Setting(NamedTuple):
    """A value that `header` sets and `header?` reads back."""

    header: str
    default: Any
    parse: Callable[[str], Any]


class ScpiCommand(NamedTuple):
    header: str
    method: Callable[..., object]
    given: tuple[str, ...]  # arguments that go before the parameters
    counts: range  # of parameters


def command(*headers: str) -> Callable[[Method], Method]:
    """Headers are spelled as in a manual: capitals are the short form, and [brackets] may be left out.

    Of a node {ONE|OTHer}, the short form that was sent becomes the method's first argument.
    """

    def mark(method: Method) -> Method:
        method.__dict__["headers"] = headers
        return method

    return mark


def number(low: float, high: float, step: float = 0.0) -> Callable[[str], float]:
    def parse(text: str) -> float:
        if text.upper() in ("MIN", "MINIMUM", "MAX", "MAXIMUM"):
            return float(low if text.upper().startswith("MIN") else high)
        try:
            value = float(text)
        except ValueError:
            raise ScpiError(*DATA_TYPE) from None
        if not low <= value <= high:
            raise ScpiError(*OUT_OF_RANGE)
        return round(round(value / step) * step, 9) if step else value

    return parse


def span(*ranges: float) -> Callable[[str], float]:
    """Picks the smallest range that holds the value."""
    magnitude = number(0, ranges[-1] * 1.05)
    return lambda text: float(next(r for r in ranges if magnitude(text.lstrip("-")) <= r * 1.05))


def word(*choices: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        for choice in choices:
            if _pattern(choice).fullmatch(":" + text.strip("\"'")):
                return _short(choice)
        raise ScpiError(*ILLEGAL_VALUE)

    return parse


def switch(text: str) -> bool:
    return word("ON", "OFF", "1", "0")(text) in ("ON", "1")


def channels(text: str) -> list[int]:
    """Reads a list such as (@101,103:105)."""
    if not re.fullmatch(r"\(@\d{1,3}(:\d{1,3})?(,\d{1,3}(:\d{1,3})?)*\)", text := text.replace(" ", "")):
        raise ScpiError(*DATA_TYPE)
    ends = [part.split(":") for part in text[2:-1].split(",")]
    return [channel for each in ends for channel in range(int(each[0]), int(each[-1]) + 1)]


def _short(header: str) -> str:
    return re.sub(r"[a-z]|\[.*\]", "", header)


@cache
def _pattern(header: str) -> re.Pattern[str]:
    parts = []
    for optional, short, rest, suffix in re.findall(r"(\[?):?(\*?[A-Z]+|\d+)([a-z]*)(\d?)", header):
        node = f":{re.escape(short)}(?:{rest})?{suffix}{'?' * (suffix == '1' and bool(rest))}"
        parts.append(f"(?:{node})?" if optional else node)
    return re.compile("".join(parts) + r"\?" * header.endswith("?"), re.IGNORECASE)


class Scpi(EmulatedInstrument):
    IDENTITY: ClassVar[str]  # with a place for its serial number
    SETTINGS: ClassVar[Mapping[str, Setting]] = {}
    NO_ERROR: ClassVar[str] = '+0,"No error"'
    NUMBER: ClassVar[str] = "{:+.8E}"
    QUEUE_DEPTH: ClassVar[int] = 10
    ERROR_ENDS_MESSAGE: ClassVar[bool] = False  # the commands after a refused one are dropped

    def power_up(self) -> None:
        self.state = {name: each.default for name, each in self.SETTINGS.items()} | {"errors": []}

    @property
    def identity(self) -> str:
        return self.IDENTITY.format(self.serial)

    def answer(self, heard: bytes) -> Response:
        end, block = heard.find(b"\n"), None
        text = heard[:end]
        if found := _BLOCK.search(heard, 0, end if end >= 0 else 200):
            start = found.end() + int(found[1])
            if (count := heard[found.end() : start]).isdigit():  # the block may hold line feeds
                text, block = heard[: found.start()], heard[start : start + int(count)]
                end = heard.find(b"\n", start + int(count))
        if end < 0:
            return Response(0)
        if self.deaf:
            return Response(end + 1)
        self.message_arrives()
        reply = b";".join(self._obey(text.decode("latin-1"), block))
        ending = b"\r\n" if self.RS232 and self.on_serial else b"\n"
        return self.reply(end + 1, reply, ending)

    def message_arrives(self) -> None:
        """Called before each message is obeyed."""

    def show(self, value: object) -> str:
        if isinstance(value, float):
            return self.NUMBER.format(value if math.isfinite(value) else 9.9e37)
        return str(int(value)) if isinstance(value, bool) else str(value)

    def _obey(self, text: str, block: bytes | None) -> Iterator[bytes]:
        path, parts = "", [part for part in text.split(";") if part.strip()]
        for index, part in enumerate(parts, 1):
            header, *rest = part.split(None, 1)
            if not header.startswith("*"):  # after a semicolon, a header continues the one before
                header = header[1:] if header.startswith(":") else path + header
                path = header[: header.rfind(":") + 1]
            parameters: list[Any] = [each.strip() for each in _PARAMETER.findall("".join(rest).strip())]
            if block is not None and index == len(parts):
                parameters.append(block)
            try:
                value = self._execute(header, parameters)
            except ScpiError as error:
                self._queue(error)
                if self.ERROR_ENDS_MESSAGE:
                    return
                continue
            if value is None:
                self.drive()
            else:
                yield value if isinstance(value, bytes) else self.show(value).encode("latin-1")

    def _execute(self, header: str, parameters: list[Any]) -> object:
        model: type = type(self)
        found = _find(model, header, len(parameters))
        if bool(parameters and isinstance(parameters[-1], bytes)) != found.header.startswith("DATA"):
            raise ScpiError(*DATA_TYPE)
        return found.method(self, *found.given, *parameters)

    def _queue(self, error: ScpiError) -> None:
        errors, depth = self.state["errors"], self.QUEUE_DEPTH
        errors[depth - 1 :] = [list(error.args if len(errors) < depth else QUEUE_OVERFLOW)]

    def recall(self, name: str) -> object:
        return self.state[name]

    def store(self, name: str, text: str) -> None:
        self.change(name, self.SETTINGS[name].parse(text))

    def change(self, name: str, value: Any) -> None:
        """Every setting is changed through here, so that an instrument can refuse it."""
        self.state[name] = value

    @command("*IDN?")
    def _identity(self) -> str:
        return self.identity

    @command("*RST")
    def _reset(self) -> None:
        errors = self.state["errors"]
        self.power_up()
        self.state["errors"] = errors

    @command("*CLS")
    def _clear_status(self) -> None:
        self.state["errors"] = []

    @command("*OPC?")
    def _complete(self) -> int:
        return 1

    @command("SYSTem:ERRor[:NEXT]?")
    def _error(self) -> str:
        errors = self.state["errors"]
        return '{:+d},"{}"'.format(*errors.pop(0)) if errors else self.NO_ERROR


def _table(model: type[Scpi]) -> list[ScpiCommand]:
    """A method goes before a setting, so one may take over just the query or just the command."""
    table = []
    for method in (each for base in model.__mro__ for each in vars(base).values()):
        for header in getattr(method, "headers", ()):
            choices = re.search(r"\{(.*)\}", header)
            most = method.__code__.co_argcount - 1 - bool(choices)
            counts = range(most - len(method.__defaults__ or ()), most + 1)
            if choices is None:
                table.append(ScpiCommand(header, method, (), counts))
            else:
                for choice in choices[1].split("|"):
                    table.append(
                        ScpiCommand(header.replace(choices[0], choice), method, (_short(choice),), counts)
                    )
    for name, setting in model.SETTINGS.items():
        table.append(ScpiCommand(setting.header + "?", model.recall, (name,), range(1)))
        table.append(ScpiCommand(setting.header, model.store, (name,), range(1, 2)))
    return table


def knows(model: type[Scpi], line: str) -> bool:
    """Whether the model has every command of this line."""
    headers = [":" + part.split()[0].lstrip(":") for part in line.split(";") if part.strip()]
    return all(any(_pattern(each.header).fullmatch(header) for each in _table(model)) for header in headers)


@lru_cache(maxsize=4096)
def _find(model: type[Scpi], header: str, count: int) -> ScpiCommand:
    matches = [each for each in _table(model) if _pattern(each.header).fullmatch(":" + header)]
    for each in matches:
        if count in each.counts:
            return each
    raise ScpiError(*(PARAMETER_COUNT if matches else UNDEFINED_HEADER))
