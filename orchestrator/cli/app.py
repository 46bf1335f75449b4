"""The table of commands."""

from typing import Annotated

import typer

from orchestrator.cli import (
    analyze,
    analyze_models,
    commission,
    convert,
    database,
    export,
    listing,
    note,
    operate,
    pages,
    report,
    rig,
    run,
    service,
    status,
    submit,
)

# Plain help, because loading rich would double the time that it takes.
app = typer.Typer(
    help="Runs battery aging campaigns for months, unattended.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _version(wanted: bool) -> None:
    if wanted:
        from orchestrator.store.version import software_version

        print(f"orchestrator {software_version()}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False,
) -> None:
    pass


for command in (
    *(service.init, rig.check, run.rehearse, run.run, rig.emulate, commission.probe, commission.safe),
    *(service.serve, pages.dashboard),
    *(submit.submit, status.status, operate.pause, operate.resume, operate.skip, operate.abort),
    *(operate.ack, submit.amend, note.note, operate.release, operate.move, service.test_alert),
    *(listing.runs, listing.batteries, export.export, report.report, report.compare, convert.convert),
):
    app.command()(command)
analyze.app.add_typer(analyze_models.app)
analyze.app.command("run")(export.analyze_run)
app.add_typer(analyze.app, name="analyze")
app.add_typer(database.db, name="db")
