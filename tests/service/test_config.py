import pytest

from orchestrator.errors import BadInput
from orchestrator.service.config import load_config, rig_path
from tests.support import ROOT

SECRET = "hunter2"


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "daemon.yaml").write_text(f"rig: rig.yaml\n{text}\n")
        return load_config(tmp_path / "daemon.yaml")

    return load


@pytest.mark.parametrize("mistake", ["", "digest_at: 8 oclock", "backup: {folder: [", "\tpol_every: 1"])
def test_the_rig_is_found_whatever_else_is_wrong(tmp_path, mistake):
    (tmp_path / "daemon.yaml").write_text(f"{mistake}\nrig: 'my rig.yaml'  # the big one\n")
    assert rig_path(tmp_path / "daemon.yaml") == tmp_path / "my rig.yaml"
    assert rig_path(tmp_path / "none.yaml") is None


def test_the_shipped_example_loads():
    settings = load_config(ROOT / "deploy" / "daemon.yaml").settings
    assert (settings.rig, settings.backup.keep, settings.dashboard.host) == ("rig.yaml", 14, "127.0.0.1")


@pytest.mark.parametrize(("written", "zone"), [("utc", "UTC"), ("america/new york", "America/New_York")])
def test_a_time_zone_is_read_as_people_type_it(load, written, zone):
    assert load(f"timezone: {written}").settings.timezone == zone


def test_the_database_is_the_files_then_the_environments_then_beside_the_file(load, tmp_path, monkeypatch):
    monkeypatch.delenv("ORCHESTRATOR_DB", raising=False)
    assert load("").db == str(tmp_path / "orchestrator.db")
    monkeypatch.setenv("ORCHESTRATOR_DB", "other.db")
    assert (load("").db, load("db: data/my.db").db) == ("other.db", str(tmp_path / "data/my.db"))


@pytest.mark.parametrize(
    ("text", "port"),
    [("", 8420), ("dashboard:", 8420), ("dashboard: on", 8420), ("Dashboard: {Port: 0}", 0)]
    + [(f"dashboard: {word}", None) for word in ("off", "Off", "false")],
)
def test_the_live_page_is_on_unless_turned_off(load, text, port):
    page = load(text).settings.dashboard
    assert (page and page.port) == port


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("timezone: Mars/Olympus", "timezone: this is not a time zone; write one like Europe/London"),
        ("```", "found character '`' that cannot start any token"),
        ("digest_at: 25:00", "write it like 03:30"),
        ("disk_warning: 5", "write it like 2 GB"),
        ("backup: {folder: b, keep: 0}", "keep: must be greater than or equal to 1"),
        ("time_zone: UTC", "did you mean `timezone`?"),
        ("mqtt: {url: 'http://broker'}", "write the broker as mqtt://"),
        ("mqtt: {url: 'mqtt://broker', ca_file: ca.pem}", "must begin with mqtts://"),
        ("mqtt: {url: 'mqtts://broker', ca_file: ca.pem}", "cannot read the certificate"),
        ("mqtt: {url: 'mqtt://broker', password: {file: daemon.yaml}}", "needs a user's name"),
    ],
)
def test_a_mistake_is_named_with_its_line(load, text, words):
    with pytest.raises(BadInput, match=r"daemon\.yaml:2: ") as refusal:
        load(text).broker()
    assert words in str(refusal.value)


@pytest.mark.parametrize(
    "text",
    [
        "mqtt: mqtts://me:{}@broker",
        "mqtt: {{url: 'mqtts://me:{}@broker'}}",
        "mqtt: {{url: 'mqtts://me:12/{}@broker'}}",
        *(
            f"mqtt:\n  url: mqtt://me@broker\n  password{rest}"
            for rest in [
                *(
                    ": {}",
                    " {}",
                    ":{}",
                    ": *{}",
                    ": !{} x",
                    ": !{}!x y",
                    ": '{}",
                    ": @{}",
                    ": [{}",
                    ": {}: x",
                ),
                *(
                    ": {{{}}}",
                    ": {{{}: 1}}",
                    ": {{env: {}}}",
                    ": {{file: {}}}",
                    ": {{env: [{}]}}",
                    ": x`{}`y",
                ),
            ]
        ),
        "alerts: mailto://me:{}@example.org",
        "alerts: mailto://me:x`{}@example.org",
        "alerts: [mailto://me:{}@example.org]",
        "alerts:\n  - tgram://{}: x",
        "alerts:\n  - file: tgram://{}/1",
        "tgram://{0}: 1\ntgram://{0}: 2",
        "db: postgresql://me:{}@server/lab",
        "db: postgresql://me@server/lab?password={}",
    ],
)
def test_a_secret_in_the_wrong_place_is_refused_without_being_repeated(load, text):
    with pytest.raises(BadInput, match=r"daemon\.yaml:\d") as refusal:
        config = load(text.format(SECRET))
        config.broker(), config.alert_urls()
    assert SECRET not in str(refusal.value)


def test_secrets_come_from_the_environment_or_a_file(load, tmp_path, monkeypatch):
    (tmp_path / "password").write_bytes(b"\xef\xbb\xbf" + SECRET.encode() + b"\r\n")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    monkeypatch.setenv("HOOK", "json://hook")
    config = load(
        "mqtt: {url: 'mqtt://me@broker', password: {file: $CREDENTIALS_DIRECTORY/password}}\n"
        "alerts: [{env: HOOK}]"
    )
    assert (config.broker().password, config.alert_urls()) == (SECRET, ["json://hook"])
    assert SECRET not in repr(config) + repr(config.broker())
