import json

import pytest

from orchestrator.store import campaigns, stations, tables
from orchestrator.store.database import open_database
from tests.service.station import BRIEF, give
from tests.support import campaign, compiled, rehearsed, rows


def named(battery, lot, *steps, name="test"):
    text = campaign(*steps or [BRIEF], name=name)
    return text.replace("battery:\n", f"battery:\n  id: {battery}\n  metadata: {{lot: {lot}}}\n", 1)


@pytest.fixture
def engine(tmp_path, monkeypatch):
    monkeypatch.delenv("ORCHESTRATOR_CONFIG", raising=False)
    monkeypatch.setenv("ORCHESTRATOR_DB", str(tmp_path / "lab.db"))
    engine = open_database(create=True)
    with engine.begin() as connection:
        stations.announce(connection, "lab1", ["a", "b"], 0.0)
        for text, channel, status in [
            (named("B_1", "x", name="aging"), "a", "finished"),
            (named("B-1", "y", name="aging"), "b", "running"),
            (named("B_1", "x", name="pulse"), "a", "queued"),
            (campaign(BRIEF), "b", "queued"),
        ]:
            campaigns.create_run(connection, compiled(text), "lab1", channel, "me", status)
    yield engine
    engine.dispose()


def listed(what, *options):
    return json.loads(give(what, "--json", *options).words)[what]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("", [1, 2, 3, 4]),
        ("--battery B_1", [1, 3]),
        ("--battery b_*", [1, 3]),
        ("--battery B*", [1, 2, 3]),
        ("--battery %*", []),
        ("--name aging --channel b", [2]),
        ("--status unfinished", [2, 3, 4]),
        ("--status queued --station lab1", [3, 4]),
        ("--metadata lot=x --limit 1", [3]),
        ("--limit 2", [3, 4]),
        ("--since 1h --limit 0", [1, 2, 3, 4]),
        ("--since 2999-01-01", []),
    ],
)
def test_runs_are_filtered(engine, options, expected):
    assert [each["run"] for each in listed("runs", *options.split())] == expected


@pytest.mark.parametrize("options", ["--status done", "--since lately", "--metadata lot"])
def test_a_wrong_filter_is_named(engine, options):
    said = give("runs", *options.split())
    assert said.status == 2 and said.words.startswith(options)


def test_a_list_that_is_cut_says_so(engine):
    heading, row, more = give("runs", "--limit", 1).words.splitlines()
    assert heading.split()[:3] == ["run", "campaign", "battery"] and row.split()[:3] == [
        "4",
        "test",
        "lab1/b",
    ]
    assert "--limit 0" in more


def test_a_battery_spans_its_runs_and_has_its_last_valid_capacity_but_not_a_rehearsals(engine):
    rehearsed(named("B_1", "x"), engine.url.database).dispose()
    step = dict.fromkeys(tables.steps.c.keys(), 0) | {"run": 1, "counters": {}}
    with engine.begin() as connection:
        for number, (capacity_ah, valid) in enumerate([(64, True), (61.5, True), (20, False), (None, True)]):
            row = step | {"step": number, "capacity_ah": capacity_ah, "valid": valid}
            connection.execute(tables.steps.insert(), row)
    [battery] = listed("batteries", "--name", "pulse")
    assert (battery["battery"], battery["runs"], battery["capacity_ah"]) == ("B_1", [1, 3], 61.5)
    assert give("batteries", "--metadata", "lot=x").words.splitlines()[1].endswith("61.5 Ah        lot=x")


def test_submit_overrides_the_campaigns_battery(engine, tmp_path):
    (file := tmp_path / "c.yaml").write_text(named("B-1", "z"))
    assert "B-1 also has run 2, on lab1/b" in give("submit", file, "--channel", "a").words
    assert "also has" not in give("submit", file, "--channel", "a", "--battery", "B-9").words
    assert give("submit", file, "--channel", "a", "--battery", " ").status == 2
    assert [each["battery"] for each in listed("runs", "--metadata", "lot=z")] == ["B-1", "B-9"]


def test_noted_values_are_stored_and_keep_one_unit_for_a_battery(engine):
    assert give("note", 1, "--value", "mass=84,2 g", "--value", "cell 3=-2.1e0V").status == 0
    assert give("note", "--channel", "b", "Weighed", "--value", "mass=0.085kg").status == 0
    for wrong in ("mass=0.084 kg", "mass=heavy", "=1 g", "mass=1,000 g", "mass=1e999 g", "mass=8 4 g"):
        assert give("note", 3, "--value", "ok=1", "--value", wrong).status == 2
    assert rows(engine, "SELECT run, name, value, unit FROM noted_values ORDER BY id") == [
        (1, "mass", 84.2, "g"),
        (1, "cell 3", -2.1, "V"),
        (2, "mass", 0.085, "kg"),
    ]
    assert rows(engine, "SELECT detail FROM events")[1][0].endswith(": Weighed; mass = 0.085 kg")


def test_a_channel_chooses_the_run_and_must_agree_with_an_id(engine):
    assert give("pause", "--channel", "b").status == give("abort", "--channel", "a").status == 0
    assert give("abort", 2, "--channel", "a").status == give("pause", "--channel", "c").status == 2
    assert rows(engine, "SELECT run, verb FROM commands ORDER BY id") == [(2, "pause"), (3, "abort")]
    assert [each["run"] for each in json.loads(give("status", "--channel", "b", "--json").words)["runs"]] == [
        2,
        4,
    ]
