"""The JSON format of aurora-unicycler. Positive current charges, and currents are in mA."""

import json
import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from orchestrator.errors import BadInput, Problem
from orchestrator.parsing import tree
from orchestrator.parsing.document import Document, Strict, parse
from orchestrator.parsing.text import read_text

_SURROGATE_PAIR = re.compile(r"\\ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2}")
_FRACTION = re.compile(r"([-+]?[\d.]*)([CD]?)/([\d.]+)")


def _blank_as_none(written: Any) -> Any:
    return None if isinstance(written, str) and not written.strip() else written


def _c_rate(written: Any) -> Any:
    """A fraction such as `1/5`, `2C/3` or `D/2` as a number. D stands for a discharge."""
    if not isinstance(written, str) or not (match := _FRACTION.fullmatch(written.replace(" ", ""))):
        return _blank_as_none(written)
    if float(match[3]) == 0:
        raise ValueError("a C-rate cannot be divided by zero")
    return float(match[1] or 1) / float(match[3]) * (-1 if match[2] == "D" else 1)


Number = Annotated[float | None, BeforeValidator(_blank_as_none)]
Seconds = Annotated[Annotated[float, Field(ge=0)] | None, BeforeValidator(_blank_as_none)]
CRate = Annotated[float | None, BeforeValidator(_c_rate)]
Positive = Annotated[float, Field(gt=0)]
Frequency = Annotated[float, Field(ge=1e-5, le=1e7)]


class _Entry(Strict):
    id: str | None = None


class OpenCircuit(_Entry):
    step: Literal["open_circuit_voltage"]
    until_time_s: Positive


class ConstantCurrent(_Entry):
    step: Literal["constant_current"]
    rate_C: CRate = None
    current_mA: Number = None
    until_time_s: Seconds = None
    until_voltage_V: Number = None

    @model_validator(mode="after")
    def _complete(self) -> "ConstantCurrent":
        if not (self.rate_C or self.current_mA):
            raise ValueError("`constant_current` needs `rate_C` or `current_mA`")
        if not (self.until_time_s or self.until_voltage_V):
            raise ValueError("`constant_current` needs `until_time_s` or `until_voltage_V`")
        return self


class ConstantVoltage(_Entry):
    step: Literal["constant_voltage"]
    voltage_V: float
    until_time_s: Seconds = None
    until_rate_C: CRate = None
    until_current_mA: Number = None

    @model_validator(mode="after")
    def _complete(self) -> "ConstantVoltage":
        if not (self.until_time_s or self.until_rate_C or self.until_current_mA):
            raise ValueError("`constant_voltage` needs `until_time_s`, `until_rate_C` or `until_current_mA`")
        return self


class ImpedanceSweep(_Entry):
    step: Literal["impedance_spectroscopy"]
    amplitude_V: Number = None
    amplitude_mA: Number = None
    start_frequency_Hz: Frequency
    end_frequency_Hz: Frequency
    points_per_decade: int = Field(10, gt=0, le=1000)
    measures_per_point: int = Field(1, gt=0)
    drift_correction: bool | None = False


class VoltageScan(_Entry):
    step: Literal["voltage_scan"]
    start_voltage_V: float
    end_voltage_V: float
    scan_rate_mV_per_s: Positive


class Tag(_Entry):
    step: Literal["tag"]
    tag: str = Field(min_length=1)


class LoopStep(_Entry):
    step: Literal["loop"]
    loop_to: int | str = 1
    cycle_count: int = Field(gt=0)  # the total number of passes


Entry = OpenCircuit | ConstantCurrent | ConstantVoltage | ImpedanceSweep | VoltageScan | Tag | LoopStep


class _Software(Strict):
    version: str = ""


class _Cell(Strict):
    name: str = "$NAME"  # a placeholder
    capacity_mAh: Positive | None = None


class _Recording(Strict):
    time_s: Positive
    voltage_V: Positive | None = None
    current_mA: Positive | None = None


class _Safety(Strict):
    max_voltage_V: Number = None
    min_voltage_V: Number = None
    max_current_mA: Number = None
    min_current_mA: Number = None
    max_capacity_mAh: Annotated[float, Field(ge=0)] | None = None
    delay_s: Seconds = None


class UnicyclerProtocol(Strict):
    unicycler: _Software = _Software()
    sample: _Cell = _Cell()
    record: _Recording
    safety: _Safety = _Safety()
    method: list[Annotated[Entry, Field(discriminator="step")]] = Field(min_length=1)


def read_protocol(path: Path) -> Document[UnicyclerProtocol]:
    text = read_text(path, tree.MAX_BYTES).replace("\t", " ")
    try:
        json.loads(text, parse_int=str)
    except json.JSONDecodeError as error:
        raise BadInput(Problem(str(path), error.lineno, f"this is not valid JSON: {error.msg}")) from None
    except RecursionError:
        raise BadInput(Problem(str(path), 0, "this is nested far too deeply for a protocol")) from None
    # The YAML reader knows the line of each value. JSON is YAML, but for its tabs and its split characters.
    text = _SURROGATE_PAIR.sub(lambda pair: json.loads(f'"{pair[0]}"'), text)
    return parse(text, str(path), UnicyclerProtocol)
