"""The sections of a campaign file, other than its steps."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from orchestrator.campaign.limits import LimitsSection
from orchestrator.campaign.value_types import Count, Current, Duration, Name, Positive, Temperature, Voltage
from orchestrator.model.program import Battery
from orchestrator.parsing import units
from orchestrator.parsing.document import Strict, fold

_CHEMISTRIES = {
    "vrla": "lead-acid",
    "li_ion": "lithium-ion",
    "lithium_ion": "lithium-ion",
    "lifepo4": "lfp",
    "ni_mh": "nimh",
}


def _chemistry(written: Any) -> Any:
    return _CHEMISTRIES.get(fold(written), written)


def _as_text(written: Any) -> Any:
    """A number or a true or false is kept as it was written: a lot `007` stays `007`."""
    if isinstance(written, bool):
        return str(written).lower()
    return str(written) if isinstance(written, int | float) else written


Chemistry = Annotated[Literal["lead-acid", "lithium-ion", "lfp", "nimh"], BeforeValidator(_chemistry)]
Text = Annotated[str, Field(max_length=500), BeforeValidator(_as_text)]


class ChargerSetting(Strict):
    """A current limit, then a constant voltage."""

    current: Current
    voltage: Voltage


class Compensation(Strict):
    """How the bulk and float voltages move with the battery's temperature."""

    slope: units.VoltsPerKelvin
    reference: Temperature = 20.0


class BatterySection(Strict):
    """The battery under test."""

    name: Name = "battery"
    id: Annotated[Name, BeforeValidator(_as_text)] = ""
    metadata: dict[Text, Text] = Field({}, max_length=100)
    chemistry: Chemistry = "lead-acid"
    cells: Annotated[Count, Field(le=1000)] | None = None
    capacity: Annotated[units.AmpHours, Positive]
    end_of_discharge: Voltage
    bulk: ChargerSetting | None = None
    float_: ChargerSetting | None = Field(None, alias="float")
    compensation: Compensation | None = None
    supercapacitor: Annotated[units.Farads, Positive] = 0.0

    def compiled(self) -> Battery:
        return Battery(
            self.name,
            self.chemistry,
            self.capacity,
            self.end_of_discharge,
            bulk_v=self.bulk.voltage if self.bulk else None,
            float_v=self.float_.voltage if self.float_ else None,
            compensation_v_per_k=self.compensation.slope if self.compensation else 0.0,
            reference_degc=self.compensation.reference if self.compensation else 20.0,
            supercapacitor_f=self.supercapacitor,
            id=self.id.strip(),
            metadata=self.metadata,
            cells=self.cells,
        )


class SampleOn(Strict):
    """A sample is also stored when a reading has moved this far."""

    voltage: Voltage | None = None
    current: Current | None = None


class Campaign(Strict):
    """An orchestrator campaign: a battery, its limits, and the steps to put it through."""

    name: Name = ""
    parameters: dict[Any, Any] | None = None
    battery: BatterySection
    limits: LimitsSection
    sample_every: Duration = 10.0
    sample_on: SampleOn = SampleOn()
    defaults: dict[Any, Any] | None = None
    procedures: dict[Any, Any] | None = None
    steps: Any  # checked one by one as they are compiled, when their parameters have values
