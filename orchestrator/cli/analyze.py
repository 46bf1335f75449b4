"""`orchestrator analyze`: the analysis of a run, on files from elsewhere."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

if TYPE_CHECKING:
    from orchestrator.importers.printing import Answer

app = typer.Typer(help="Analyse logs, spectra and capacity tables from any instrument.", no_args_is_help=True)


class Positive(StrEnum):
    charge = "charge"
    discharge = "discharge"


File = Annotated[Path, Argument(help="A text table: CSV, TSV, .tvi, BDF or an instrument's export.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Sign = Annotated[
    Positive | None,
    Option(case_sensitive=False, help="What positive current does. Default: inferred from the voltage."),
]
Columns = Annotated[
    list[str] | None,
    Option(metavar="QUANTITY=HEADING", help="A column, by heading or number: current=Ch2, or current=3."),
]
Units = Annotated[
    list[str] | None,
    Option(metavar="QUANTITY=UNIT", help="A column's unit: current=mA. A minus negates it: imag=-ohm."),
]


def _show(answer: "Answer", as_json: bool) -> None:
    typer.echo(answer.json() if as_json else answer.text())


@app.command()
def capacity(
    file: File,
    positive: Sign = None,
    rest_current: Annotated[
        float | None, Option(metavar="AMPS", help="Up to this is a rest. Default: from the log.")
    ] = None,
    column: Columns = None,
    unit: Units = None,
    as_json: Json = False,
) -> None:
    """Ah and Wh of each charge and discharge in a log of time, voltage and current."""
    from orchestrator.importers import answers

    _show(answers.capacity(file, answers.hints(column, unit, positive), rest_current), as_json)


@app.command()
def spectrum(
    file: File,
    frequency: Annotated[
        list[float] | None, Option(metavar="HZ", help="A tone in the current; repeat it. Default: find them.")
    ] = None,
    positive: Sign = None,
    column: Columns = None,
    unit: Units = None,
    as_json: Json = False,
) -> None:
    """Impedance from a waveform of time, voltage and current: sines or a binary sequence."""
    from orchestrator.importers import answers

    _show(answers.spectrum(file, answers.hints(column, unit, positive), frequency), as_json)


@app.command()
def fit(
    file: File,
    circuit: Annotated[
        str, Option(help="randles, parallel-branch, inner-branch, or your own, such as 'R0-p(R1,C1)-W1'.")
    ] = "randles",
    fix: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Hold a parameter, in Ω, F, H or s: Cb=88400.")
    ] = None,
    spectrum: Annotated[
        int | None, Option(metavar="NUMBER", help="Which spectrum, from 1, if the file holds several.")
    ] = None,
    column: Columns = None,
    unit: Units = None,
    as_json: Json = False,
) -> None:
    """Fit a circuit to a spectrum: frequency with real and imaginary parts, or magnitude and phase."""
    from orchestrator.importers import answers

    _show(answers.fit(file, answers.hints(column, unit), circuit, fix, spectrum), as_json)


@app.command()
def fade(
    file: File,
    end_of_life: Annotated[
        str, Option(metavar="LIMIT", help="A share of the first capacity, or a capacity such as 1.4Ah.")
    ] = "80%",
    positive: Sign = None,
    column: Columns = None,
    unit: Units = None,
    as_json: Json = False,
) -> None:
    """End of life, observed or forecast, and the knee, from capacity by cycle or from a cycling log."""
    from orchestrator.importers import answers

    _show(answers.fade(file, answers.hints(column, unit, positive), end_of_life), as_json)


@app.command()
def identify(
    files: Annotated[list[Path], Argument(help="Logs of a lead-acid battery discharged from full.")],
    cells: Annotated[int, Option(min=1, max=1000, help="Cells in series: 6 for a 12 V battery.")],
    test: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Another log to try the model on; repeat it.")
    ] = None,
    temperature: Annotated[float, Option(metavar="DEGC", help="For logs that record none.")] = 25.0,
    seed: Annotated[int, Option(min=0, help="Of the evolutionary search.")] = 0,
    positive: Sign = None,
    column: Columns = None,
    unit: Units = None,
    as_json: Json = False,
) -> None:
    """The parameters of Ceraolo's lead-acid model, from one discharge or several."""
    from orchestrator.importers import answers

    hints = answers.hints(column, unit, positive)
    _show(answers.identify(files, test or [], hints, cells, temperature, seed), as_json)
