"""Running the `analyze` commands in a test."""

import json

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from orchestrator.cli import analyze_models
from orchestrator.cli.analyze import app as analyze_app

app = typer.Typer()
app.add_typer(analyze_app)
app.add_typer(analyze_models.app)


def plain(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def analyze(*arguments):
    return json.loads(plain(*arguments, "--json"), parse_constant=pytest.fail)


def saved(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), delimiter=",", header=header, comments="")
    return path
