"""What a run was made from: every version of its campaign, and each rig that it was started on."""

import re
import time
from dataclasses import replace
from functools import lru_cache

from sqlalchemy import Connection, func, select

from orchestrator.campaign.load import compile_source
from orchestrator.errors import BadInput, Failure
from orchestrator.model.program import Battery, CampaignSource, Program
from orchestrator.store.runs import Run, plain
from orchestrator.store.tables import campaigns, runs, starts
from orchestrator.store.version import software_version

_CELL = r"""(?:^|[#,;|\s])["']?"""  # what comes before a cell of a CSV file
_TIME = re.compile(_CELL + r"(?:(?:test|step|elapsed)[ _]?time|elapsed|time|t)(?![a-z])", re.I)
_CURRENT = re.compile(_CELL + r"(?:current|i)(?![a-z])", re.I)
_NUMBERS = re.compile(r"""[\s,;|"']*[-+−]?[.,]?\d[\d.,eE+-]*["']?[\s,;|]+["']?[-+−]?[.,]?\d""")

Pairs = tuple[tuple[str, str], ...]


def create_run(
    connection: Connection,
    program: Program,
    station: str,
    channel: str,
    who: str,
    status: str = "queued",
    start_at: float | None = None,
    battery: str | None = None,
) -> Run:
    """`battery` is an id that overrides the campaign's."""
    now = time.time()
    row = {
        "name": program.name,
        "station": station,
        "channel": channel,
        "status": status,
        "start_at": start_at,
        "battery": plain(battery or program.battery.id) or None,
        "battery_metadata": dict(program.battery.metadata) or None,
    }
    row |= {"simulated": False, "created": now, "updated": now, "commits": 0, "samples": 0}
    run = connection.execute(runs.insert().returning(runs), row).one()
    _add_version(connection, run.id, program.source, who)
    return run


def amend(connection: Connection, run: int, program: Program, who: str) -> None:
    """Put an edited campaign in force. It may give the battery an id, if that has none."""
    _add_version(connection, run, program.source, who)
    battery = func.coalesce(runs.c.battery, plain(program.battery.id) or None)
    metadata = dict(program.battery.metadata) or None
    connection.execute(
        runs.update().where(runs.c.id == run).values(battery=battery, battery_metadata=metadata)
    )


def _add_version(connection: Connection, run: int, source: CampaignSource, who: str) -> None:
    so_far = connection.scalar(select(func.count()).where(campaigns.c.run == run)) or 0
    row = {"run": run, "version": so_far + 1, "time": time.time(), "who": plain(who)}
    row["file"] = plain(source.name)
    row |= {"text": source.text, "parameters": dict(source.parameters), "files": dict(source.files)}
    connection.execute(campaigns.insert(), row)


def add_start(connection: Connection, run: int, rig: str, instruments: dict[str, str]) -> None:
    row = {"run": run, "time": time.time(), "software": software_version(), "rig": rig}
    connection.execute(starts.insert(), {**row, "instruments": instruments})


def source_of(connection: Connection, run: int) -> CampaignSource:
    """The version in force."""
    query = select(campaigns).where(campaigns.c.run == run).order_by(campaigns.c.version.desc()).limit(1)
    if (row := connection.execute(query).first()) is None:
        raise Failure(f"the database holds no campaign for run {run}")
    return CampaignSource(row.file, row.text, row.parameters, row.files)


def program_of(connection: Connection, run: int) -> Program:
    return _compiled(source_of(connection, run))


def battery_of_run(connection: Connection, run: int) -> Battery:
    """As its campaign describes it. Asking again is quick."""
    source = source_of(connection, run)
    return _battery(source.name, source.text, tuple(source.parameters.items()), tuple(source.files.items()))


@lru_cache(maxsize=4)
def _battery(name: str, text: str, parameters: Pairs, files: Pairs) -> Battery:
    return _compiled(CampaignSource(name, text, dict(parameters), dict(files))).battery


def _compiled(source: CampaignSource) -> Program:
    try:
        return compile_source(source)
    except BadInput:
        if not source.files:
            raise
    # Release 0.1.0 passed over remarks in a current profile that are now refused as ambiguous.
    files = {name: _without_remarks(text) for name, text in source.files.items()}
    return replace(compile_source(replace(source, files=files)), source=source)


def _without_remarks(profile: str) -> str:
    """Blanks the comments and titles above the numbers. A heading of time and current stays."""
    lines, headed = profile.split("\n"), False
    for index, line in enumerate(lines):
        comment = line.lstrip(" ").startswith("#")
        if not comment and _NUMBERS.match(line):
            break
        if not headed and _TIME.search(line) and _CURRENT.search(line):
            headed = True
        elif comment or not headed:
            lines[index] = ""
    return "\n".join(lines)
