"""A line of a profile: what to send, what to ask, and what the reply must look like."""

import math
import re
from collections.abc import Mapping
from functools import cache, cached_property
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from orchestrator.parsing.document import Strict
from orchestrator.parsing.units import Seconds, shown

Numbers = Mapping[str, float]

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
OVERFLOW = 9.9e37  # what SCPI instruments give in place of a reading
_FIELD = re.compile(r"\{([a-z_]+)(?::(0?\d?\.\d[fE]))?\}")


def _template(text: str) -> str:
    if not re.fullmatch("[ -~]{1,200}", text):
        raise ValueError(f"{shown(text)} must be one line of up to 200 plain ASCII characters")
    if re.search("[{}]", _FIELD.sub("", text)):
        raise ValueError(f"{shown(text)} has a stray brace; write a number as `{{volts}}` or `{{volts:.2f}}`")
    return text


def _reply(text: str) -> str:
    if text.count("*") > 2 or len(_FIELD.findall(text)) > 8:
        raise ValueError(f"{shown(text)} has more than two `*` or eight numbers")
    return text


def _listed(given: Any) -> Any:
    return given if isinstance(given, list) else [given]


Template = Annotated[str, AfterValidator(_template)]
Words = Annotated[tuple[str, ...], BeforeValidator(_listed)]
Replies = Annotated[tuple[Annotated[Template, AfterValidator(_reply)], ...], BeforeValidator(_listed)]


class ProfileCommand(Strict):
    send: Template | None = None
    ask: Template | None = None
    reply: Replies = ()  # any one of these
    mask: int = Field(0, ge=0)  # the bits of the reply's {status} that must be clear
    means: str = ""  # what any other reply tells
    wait: Seconds = Field(0.0, ge=0, le=5)  # for the instrument to settle after `send`
    when: Words = Field((), alias="if")
    unless: Words = ()

    @model_validator(mode="before")
    @classmethod
    def _plain(cls, given: Any) -> Any:
        return {"send": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _whole(self) -> "ProfileCommand":
        if not (self.send or self.ask):
            raise ValueError("a command needs `send` or `ask`")
        if bool(self.ask) != bool(self.reply):
            raise ValueError("`ask` and `reply` go together")
        if self.send and "?" in self.send:
            raise ValueError(f"{shown(self.send)} is a query, whose reply would be left unread; use `ask`")
        if self.mask and not all("status" in fields(each) for each in self.reply):
            raise ValueError("`mask` needs `{status}` in the `reply`")
        return self

    @cached_property
    def needs(self) -> frozenset[str]:
        """The numbers that go into it."""
        return fields(self.send or "") | fields(self.ask or "")

    @cached_property
    def gives(self) -> frozenset[str]:
        """The numbers in its reply."""
        return frozenset().union(*map(fields, self.reply))

    def expected_form(self, answer: str) -> str:
        """What the answer should have looked like, if it is garbled. One that is merely wrong gives ""."""
        if self.parse(answer) is not None:
            return ""
        wants_number = all(re.fullmatch(NUMBER, each) for each in self.reply)
        plausible = rf"{NUMBER}.*|ON|OFF" if wants_number else r'[-+"\w].*'
        return "" if not self.gives and re.fullmatch(plausible, answer, re.I) else f"`{self.reply[0]}`"

    def parse(self, answer: str) -> dict[str, float] | None:
        """The numbers in an answer, or None if it fits no `reply`. Missing or flagged ones are NaN."""
        for template in self.reply:
            if (numbers := _match(template, answer)) is not None:
                status = numbers.get("status", 0.0)
                if self.mask and (math.isnan(status) or int(status) & self.mask):
                    numbers = {}
                return dict.fromkeys(self.gives, math.nan) | numbers
        return None


@cache
def fields(template: str) -> frozenset[str]:
    return frozenset(name for name, _ in _FIELD.findall(template))


def fill(template: str, numbers: Numbers) -> str:
    """Nothing but a number can get into a command."""
    return _FIELD.sub(lambda field: format(float(numbers[field[1]]), field[2] or ".9G"), template)


def matches(pattern: str, text: str) -> bool:
    return _match(pattern, text) is not None


def _match(template: str, answer: str) -> dict[str, float] | None:
    pattern, names = _pattern(template)
    found = pattern.fullmatch(answer)
    if not found:
        return None
    numbers = [float(each) for each in found.groups()]
    if names == [""]:
        return {} if numbers[0] == float(template) else None
    return {n: x if abs(x) < OVERFLOW else math.nan for n, x in zip(names, numbers, strict=True)}


@cache
def _pattern(template: str) -> tuple[re.Pattern[str], list[str]]:
    """`?` is any one character and `*` any run of them. A bare number may be spelt in any way."""
    number = f" *((?>{NUMBER}))"
    if re.fullmatch(NUMBER, template):
        return re.compile(number), [""]
    parts = _FIELD.split(template)
    texts = [re.escape(text).replace(r"\?", ".").replace(r"\*", ".*?") for text in parts[::3]]
    return re.compile(number.join(texts), re.IGNORECASE), parts[1::3]
