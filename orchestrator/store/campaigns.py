"""What a run was made from: every version of its campaign, and each rig that it was started on."""

import time

from sqlalchemy import Connection, func, select

from orchestrator.campaign.load import compile_source
from orchestrator.errors import Failure
from orchestrator.model.program import CampaignSource, Program
from orchestrator.store.runs import Run, plain
from orchestrator.store.tables import campaigns, runs, starts
from orchestrator.store.version import software_version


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
    return compile_source(source_of(connection, run))
