"""The `orchestrator analyze` commands that measure impedance or fit a model."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from orchestrator.cli.analyze import Columns, File, Sheets, Sign, Units, show
from orchestrator.cli.options import Json

app = typer.Typer()

Which = Annotated[
    int | None, Option(metavar="NUMBER", help="Which spectrum, from 1, if the file holds several.")
]


@app.command()
def spectrum(
    file: File,
    frequency: Annotated[
        list[float] | None, Option(metavar="HZ", help="A tone in the current; repeat it. Default: find them.")
    ] = None,
    positive: Sign = None,
    column: Columns = None,
    unit: Units = None,
    sheet: Sheets = None,
    as_json: Json = False,
) -> None:
    """Impedance from a waveform of time, voltage and current: sines or a binary sequence."""
    from orchestrator.importers.answers import flags, impedance

    show(impedance.spectrum(file, flags.hints(column, unit, positive, sheet), frequency), as_json)


@app.command()
def fit(
    file: File,
    circuit: Annotated[
        str, Option(help="randles, parallel-branch, inner-branch, or your own, such as 'R0-p(R1,C1)-W1'.")
    ] = "randles",
    fix: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Hold a parameter, in Ω, F, H or s: Cb=88400.")
    ] = None,
    spectrum: Which = None,
    column: Columns = None,
    unit: Units = None,
    sheet: Sheets = None,
    as_json: Json = False,
) -> None:
    """Fit a circuit to a spectrum: frequency with real and imaginary parts, or magnitude and phase."""
    from orchestrator.importers.answers import flags, impedance

    show(impedance.fit(file, flags.hints(column, unit, None, sheet), circuit, fix, spectrum), as_json)


@app.command()
def drt(
    file: File,
    spectrum: Which = None,
    column: Columns = None,
    unit: Units = None,
    sheet: Sheets = None,
    as_json: Json = False,
) -> None:
    """The distribution of relaxation times of a spectrum, and its peaks."""
    from orchestrator.importers.answers import flags, impedance

    show(impedance.drt(file, flags.hints(column, unit, None, sheet), spectrum), as_json)


@app.command()
def trend(
    file: File,
    cell: Annotated[
        str | None, Option(metavar="NAME", help="Which battery, if the file holds several.")
    ] = None,
    spectrum: Annotated[
        int | None,
        Option(metavar="NUMBER", help="Which spectrum of each cycle, from 1, if there are several."),
    ] = None,
    circuit: Annotated[
        str | None, Option(help="The circuit to follow. Default: chosen from the data.")
    ] = None,
    column: Columns = None,
    unit: Units = None,
    sheet: Sheets = None,
    as_json: Json = False,
) -> None:
    """Trends and the onset of failure, from one battery's spectra by cycle."""
    from orchestrator.importers.answers import flags, impedance

    show(impedance.trend(file, flags.hints(column, unit, None, sheet), cell, spectrum, circuit), as_json)


@app.command()
def identify(
    files: Annotated[list[Path], Argument(help="Logs of a lead-acid battery discharged from full.")],
    cells: Annotated[int, Option(min=1, max=1000, help="Cells in series: 6 for a 12 V battery.")],
    test: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Another log to try the model on; repeat it.")
    ] = None,
    fix: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="Hold a parameter, such as em0_v=2.14; repeat it."),
    ] = None,
    temperature: Annotated[float, Option(metavar="DEGC", help="For logs that record none.")] = 25.0,
    seed: Annotated[int, Option(min=0, help="Of the evolutionary search.")] = 0,
    positive: Sign = None,
    column: Columns = None,
    unit: Units = None,
    sheet: Sheets = None,
    as_json: Json = False,
) -> None:
    """The parameters of Ceraolo's lead-acid model, from one discharge or several."""
    from orchestrator.importers.answers import flags, identification

    hints = flags.hints(column, unit, positive, sheet)
    show(identification.identify(files, test or [], hints, cells, temperature, seed, fix), as_json)
