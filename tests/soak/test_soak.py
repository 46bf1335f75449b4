import pytest

from orchestrator.store.database import open_database
from tests.soak.trial import FAULTS, trial


@pytest.fixture(scope="module")
def engine(tmp_path_factory):
    engine = open_database(tmp_path_factory.mktemp("soak") / "soak.db", create=True)
    yield engine
    engine.dispose()


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(each, marks=pytest.mark.slow) for each in range(2, 10))]
)
def test_flaws_cause_no_trip_and_no_wrong_capacity(engine, seed):
    outcome = trial(engine, seed, faulty=False)
    assert (outcome.problems, outcome.status, len(outcome.errors)) == ([], "finished", 2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(len(FAULTS)), 83], ids=[*FAULTS, "welded on to a full battery"])
def test_a_fault_ends_safe_with_no_wrong_capacity(engine, seed):
    assert trial(engine, seed, faulty=True).problems == []
