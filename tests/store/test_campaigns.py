import pytest

from orchestrator.campaign.load import compile_source
from orchestrator.errors import BadInput
from orchestrator.model.program import CampaignSource
from orchestrator.store import campaigns, tables
from tests.support import campaign, compiled

TEXT = campaign("profile: {file: drive.csv}", "profile: {file: other.csv}")
NUMBERS = "0,-1.5\n60,2\n90,0\n"
IN_OTHER_UNITS = "# Time [min],Current [mA]\n0,-1500\n1,2000\n1.5,0\n"


@pytest.mark.parametrize("where", ["sqlite"], indirect=True)
@pytest.mark.parametrize("remark", ["# Zeit,Strom", "# t,load", "# not in watts", "Duty of 50 watts"])
def test_a_stored_profile_is_read_as_the_release_that_stored_it_read_it(engine, remark):
    source = CampaignSource(
        "c.yaml", TEXT, {}, {"drive.csv": f"{remark}\n{NUMBERS}", "other.csv": IN_OTHER_UNITS}
    )
    with pytest.raises(BadInput, match=r"drive\.csv"):
        compile_source(source)
    with engine.begin() as connection:
        run = campaigns.create_run(connection, compiled(campaign("rest: 1 s")), "lab", "a", "me")
        connection.execute(tables.campaigns.update().values(file="c.yaml", text=TEXT, files=source.files))
        program = campaigns.program_of(connection, run.id)
    assert program.source == source
    for step in program.steps():
        shape = step.phases[0].drive.shape
        assert (shape.times_s, shape.currents_a) == ((0, 60), (-1.5, 2))
