"""The daemon file. Paths in it count from its own folder."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from orchestrator.campaign.document import Document, Strict, Where, parse
from orchestrator.campaign.units import Seconds, number, shown
from orchestrator.errors import BadInput
from orchestrator.text import read_text

MAX_BYTES = 64_000


def _zone(name: str) -> str:
    try:
        return ZoneInfo(name).key
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"{shown(name)} is not a time zone; write one like Europe/London or UTC") from None


def _time_of_day(written: Any) -> tuple[int, int]:
    if not (found := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)", str(written).strip())):
        raise ValueError(f"{shown(written)} is not a time of day; write it like 03:30")
    return int(found[1]), int(found[2])


def _bytes(written: Any) -> float:
    if not (found := re.fullmatch(r"([\d.,]+)\s*([MGT])B", str(written).strip().upper())):
        raise ValueError(f"{shown(written)} is not a size; write it like 2 GB or 500 MB")
    return float(number(found[1]) * 1000 ** (2 + "MGT".index(found[2])))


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
    url: str
    password: Secret | None = None
    ca_file: str | None = None

    @model_validator(mode="after")
    def _no_password_in_url(self) -> Self:
        if re.search(r"//[^/]*:[^/]*@", self.url):
            raise ValueError("take the password out of the URL, and give `password: {file: PATH}`")
        return self


class Backup(Strict):
    folder: str
    at: TimeOfDay = (3, 30)
    keep: int = Field(14, ge=1)


class Dashboard(Strict):
    host: str = "127.0.0.1"
    port: int = Field(8420, ge=0, le=65535)


class Settings(Strict):
    rig: str
    db: str = "orchestrator.db"
    timezone: Annotated[str, AfterValidator(_zone)] = "UTC"
    resume_within: Seconds = Field(3600.0, ge=0)
    mqtt: Mqtt | None = None
    alerts: list[Secret] = Field(default_factory=list)
    backup: Backup | None = None
    disk_warning: Annotated[float, BeforeValidator(_bytes)] = 2e9
    digest_at: TimeOfDay | None = None
    dashboard: Dashboard | None = None


@dataclass(frozen=True)
class Config:
    folder: Path
    settings: Settings
    document: Document[Settings] = field(repr=False)

    @property
    def db(self) -> str:
        return self.settings.db if "://" in self.settings.db else str(self.path(self.settings.db))

    def path(self, written: str) -> Path:
        return self.folder / Path(written).expanduser()

    def reveal(self, secret: Secret, where: Where) -> str:
        try:
            if secret.file:
                value = read_text(self.path(os.path.expandvars(secret.file)), MAX_BYTES)
            else:
                value = os.environ.get(secret.env or "", "")
        except BadInput as error:
            raise BadInput(self.document.problem(where, str(error))) from None
        if not value.strip():
            raise BadInput(self.document.problem(where, f"{secret.file or secret.env} is empty or not set"))
        return value.strip()


def load_config(path: Path) -> Config:
    """Reads no secret, so that operators who may not read them can still find the database."""
    document = parse(read_text(path, MAX_BYTES), str(path), Settings)
    return Config(path.parent, document.value, document)
