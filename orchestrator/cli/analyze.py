"""`orchestrator analyze`: the analysis of a run, on files from elsewhere."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from orchestrator.cli.options import Json

if TYPE_CHECKING:
    from orchestrator.importers.printing import Answer

app = typer.Typer(help="Analyse logs, spectra and capacity tables from any instrument.", no_args_is_help=True)


class Positive(StrEnum):
    charge = "charge"
    discharge = "discharge"


File = Annotated[Path, Argument(help="A table: CSV, TSV, .xlsx, .tvi, BDF or an instrument's export.")]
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
Sheets = Annotated[
    list[str] | None,
    Option(metavar="NAME", help="The sheet of a workbook. Repeat it to join several. Default: found."),
]


def show(answer: "Answer", as_json: bool) -> None:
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
    sheet: Sheets = None,
    as_json: Json = False,
) -> None:
    """Ah and Wh of each charge and discharge in a log of time, voltage and current."""
    from orchestrator.importers.answers import capacity as answers
    from orchestrator.importers.answers import flags

    show(answers.capacity(file, flags.hints(column, unit, positive, sheet), rest_current), as_json)


@app.command()
def resistance(
    file: File,
    after: Annotated[float, Option(metavar="SECONDS", help="How long after each step to read it.")] = 10.0,
    positive: Sign = None,
    column: Columns = None,
    unit: Units = None,
    sheet: Sheets = None,
    as_json: Json = False,
) -> None:
    """DC resistance at every step in the current of a log."""
    from orchestrator.importers.answers import cycle_curves, flags

    show(cycle_curves.resistance(file, flags.hints(column, unit, positive, sheet), after), as_json)


@app.command()
def curves(
    file: File,
    cycle: Annotated[
        int | None, Option(metavar="NUMBER", help="Print this cycle's curves. Default: each cycle's peaks.")
    ] = None,
    positive: Sign = None,
    column: Columns = None,
    unit: Units = None,
    sheet: Sheets = None,
    as_json: Json = False,
) -> None:
    """dQ/dV and dV/dQ of each constant-current charge and discharge in a log."""
    from orchestrator.importers.answers import cycle_curves, flags

    show(cycle_curves.curves(file, flags.hints(column, unit, positive, sheet), cycle), as_json)


@app.command()
def fade(
    file: File,
    end_of_life: Annotated[
        str, Option(metavar="LIMIT", help="A share of the first capacity, or a capacity such as 1.4Ah.")
    ] = "80%",
    positive: Sign = None,
    column: Columns = None,
    unit: Units = None,
    sheet: Sheets = None,
    as_json: Json = False,
) -> None:
    """End of life, observed or forecast, and the knee, from capacity by cycle or from a cycling log."""
    from orchestrator.importers.answers import fade as answers
    from orchestrator.importers.answers import flags

    show(answers.fade(file, flags.hints(column, unit, positive, sheet), end_of_life), as_json)
