"""The daemon file. Paths in it count from its own folder."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from hashlib import sha256
from pathlib import Path
from tempfile import gettempdir
from typing import TYPE_CHECKING, Annotated, Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from orchestrator.errors import BadInput, Problem
from orchestrator.parsing.document import Document, Strict, Where, fold, parse
from orchestrator.parsing.text import read_text
from orchestrator.parsing.units import Seconds, number

if TYPE_CHECKING:
    from orchestrator.monitoring.mqtt import Broker

MAX_BYTES = 64_000


def _zone(name: str) -> str:
    with suppress(ZoneInfoNotFoundError, ValueError, OSError):
        return ZoneInfo(name).key
    if respelt := [each for each in available_timezones() if fold(each) == fold(name)]:
        return respelt[0]
    raise ValueError("this is not a time zone; write one like Europe/London or UTC")


def _time_of_day(written: Any) -> tuple[int, int]:
    if not (found := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)", str(written).strip())):
        raise ValueError("this is not a time of day; write it like 03:30")
    return int(found[1]), int(found[2])


def _bytes(written: Any) -> float:
    if not (found := re.fullmatch(r"([\d.,]+)\s*([MGT])B", str(written).strip().upper())):
        raise ValueError("this is not a size; write it like 2 GB or 500 MB")
    return float(number(found[1]) * 1000 ** (2 + "MGT".index(found[2])))


def _no_password(advice: str) -> AfterValidator:
    def check(url: str) -> str:
        if re.search(r"(?i)//.*:.*@|password\s*=", url):
            raise ValueError(f"take the password out of the URL, and {advice}")
        return url

    return AfterValidator(check)


def _switch(given: Any) -> Any:
    return {} if given is None else {"off": None, "false": None, "on": {}, "true": {}}.get(fold(given), given)


TimeOfDay = Annotated[tuple[int, int], BeforeValidator(_time_of_day)]


class Secret(Strict):
    """Where to find a password or an alert URL. The value itself is never in the daemon file."""

    env: str | None = None
    file: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _one_place(cls, given: Any) -> Any:
        if not isinstance(given, dict) or len(given) != 1 or None in given.values():
            raise ValueError("a secret is not written here; give `{env: NAME}` or `{file: PATH}`")
        return given


class Mqtt(Strict):
    url: Annotated[str, _no_password("give `password: {file: PATH}`")]
    password: Secret | None = None
    ca_file: str | None = None


class Backup(Strict):
    folder: str
    at: TimeOfDay = (3, 30)
    keep: int = Field(14, ge=1)


class Heartbeat(Strict):
    url: Secret
    every: Seconds = Field(60.0, gt=0, le=86400)


class Dashboard(Strict):
    host: str = "127.0.0.1"
    port: int = Field(default=8420, ge=0, le=65535)


class Settings(Strict):
    rig: str
    db: Annotated[str, _no_password("set PGPASSWORD or PGPASSFILE")] | None = None
    timezone: Annotated[str, AfterValidator(_zone)] = "UTC"
    resume_within: Seconds = Field(3600.0, ge=0)
    mqtt: Mqtt | None = None
    alerts: list[Secret] = Field(default_factory=list)
    heartbeat: Heartbeat | None = None
    backup: Backup | None = None
    disk_warning: Annotated[float, BeforeValidator(_bytes)] = 2e9
    digest_at: TimeOfDay | None = None
    dashboard: Annotated[Dashboard | None, BeforeValidator(_switch)] = Dashboard()


@dataclass(frozen=True)
class Config:
    file: Path
    settings: Settings
    document: Document[Settings] = field(repr=False)

    @property
    def db(self) -> str:
        if self.settings.db is None:
            return os.environ.get("ORCHESTRATOR_DB") or str(self.path("orchestrator.db"))
        return self.settings.db if "://" in self.settings.db else str(self.path(self.settings.db))

    def path(self, written: str) -> Path:
        return _beside(self.file, written)

    def state_file(self, name: str, in_memory: bool = False) -> Path:
        """A small file that outlives the process. One `in_memory` can be written even if the disk is full."""
        systemd = ["RUNTIME_DIRECTORY"] * in_memory + ["STATE_DIRECTORY"]
        folders = [*map(os.environ.get, systemd), self.file.parent]
        folder = next((each for each in folders if each and os.access(each, os.W_OK)), gettempdir())
        daemon = sha256(os.fsencode(self.file.resolve())).hexdigest()[:12]
        return Path(folder, f".orchestrator-{daemon}-{name}")

    def broker(self) -> "Broker | None":
        from orchestrator.monitoring.mqtt import Broker  # slow, and the operators' commands do without

        if (mqtt := self.settings.mqtt) is None:
            return None
        password = self._reveal(mqtt.password, ("mqtt", "password")) if mqtt.password else None
        try:
            return Broker.at(mqtt.url, password, self.path(mqtt.ca_file) if mqtt.ca_file else None)
        except BadInput as error:
            raise BadInput(self.document.problem(("mqtt",), str(error))) from None

    def alert_urls(self) -> list[str]:
        return [self.alert_url(index) for index in range(len(self.settings.alerts))]

    def alert_url(self, index: int) -> str:
        return self._reveal(self.settings.alerts[index], ("alerts", index))

    def heartbeat_url(self) -> str:
        assert self.settings.heartbeat
        url = self._reveal(self.settings.heartbeat.url, where := ("heartbeat", "url"))
        if not url.lower().startswith(("http://", "https://")):
            raise BadInput(self.document.problem(where, "this secret must hold an http:// or https:// URL"))
        return url

    def _reveal(self, secret: Secret, where: Where) -> str:
        """No message quotes the name, since the secret itself may have been put in its place."""
        try:
            if secret.file:
                value = read_text(self.path(os.path.expandvars(secret.file)), MAX_BYTES)
            else:
                value = os.environ.get(secret.env or "", "")
        except BadInput as error:
            why = "; ".join(each.message for each in error.problems if isinstance(each, Problem))
            raise BadInput(self.document.problem(where, f"this secret's file: {why}")) from None
        if not value.strip():
            why = "file is empty" if secret.file else "environment variable is empty or not set"
            raise BadInput(self.document.problem(where, f"this secret's {why}"))
        return value.strip()


def load_config(path: Path) -> Config:
    """Reads no secret, so that operators who may not read them can still find the database."""
    try:
        document = parse(read_text(path, MAX_BYTES), str(path), Settings)
    except BadInput as error:
        raise BadInput(*(_discreet(each) for each in error.problems if isinstance(each, Problem))) from None
    return Config(path, document.value, document)


def rig_path(path: Path) -> Path | None:
    """The rig file that a daemon file names, whatever else is wrong with the daemon file."""
    with suppress(BadInput):
        config = load_config(path)
        return config.path(config.settings.rig)
    with suppress(BadInput):
        for line in re.findall(r"(?im)^ *rig *:.*", read_text(path, MAX_BYTES)):
            return _beside(path, parse(line.strip(), str(path), Settings).value.rig)
    return None


def _beside(file: Path, written: str) -> Path:
    return file.parent / os.path.expanduser(written)  # noqa: PTH111 (Path's raises for an unknown user)


def _discreet(problem: Problem) -> Problem:
    """Quotes only our own words. A mistake in this file may well be a password in the wrong place."""
    ours = {
        name
        for model in (Settings, Mqtt, Secret, Backup, Heartbeat, Dashboard)
        for name in model.model_fields
    }
    ours |= {"NAME", "PATH", "key", "value", "name", "a", "b"}

    def quoted(found: re.Match[str]) -> str:
        return found[0] if ours.issuperset(re.findall(r"\w+", found[0])) else "(not shown)"

    return replace(problem, message=re.sub(r"(?<!\S)`.*?`(?![^\s;,?])|'![^']+'", quoted, problem.message))
