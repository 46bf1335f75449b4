"""`orchestrator convert`: a campaign from another program's protocol."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from orchestrator.errors import BadInput


def convert(
    protocol: Annotated[Path, Argument(help="A JSON file saved by aurora-unicycler.")],
    output: Annotated[
        Path | None, Option("--output", "-o", help="The campaign file to write. Default: print it.")
    ] = None,
    capacity: Annotated[
        str | None, Option(help="The cell's capacity, such as 45mAh. Default: the protocol's.")
    ] = None,
) -> None:
    """Convert an aurora-unicycler protocol to a campaign."""
    from orchestrator.importers.unicycler import conversion

    converted = conversion.convert(protocol, None if capacity is None else _capacity_ah(capacity))
    if output is None:
        typer.echo(converted.text, nl=False)
        return
    try:
        with output.open("x", encoding="utf-8") as file:
            file.write(converted.text)
    except FileExistsError:
        raise BadInput(f"{output} already exists; remove it, or name another file") from None
    typer.echo("\n".join([f"Wrote {output}. Read its limits before you run it.", *converted.notes]))


def _capacity_ah(text: str) -> float:
    from orchestrator.parsing import units

    try:
        ampere_hours = units.CHARGE.parse(text)
    except ValueError as error:
        raise BadInput(f"--capacity: {error}") from None
    if ampere_hours <= 0:
        raise BadInput("--capacity must be above zero, such as 45mAh")
    return ampere_hours
