"""Against Mosquitto and its own client, which share no code with ours."""

import asyncio
import gc
import getpass
import json
import logging
import math
import shutil
import socket
import subprocess
import threading
import tracemalloc
from contextlib import ExitStack, contextmanager
from functools import partial

import pytest

from orchestrator.control.view import idle_view
from orchestrator.model.signals import Reading, Sensor
from orchestrator.monitoring import mqtt
from orchestrator.monitoring.mqtt import Broker, Publisher
from orchestrator.store import runs
from orchestrator.store.backup import back_up
from orchestrator.store.database import open_database
from tests.monitoring.hook import TOKEN
from tests.service.station import ENDLESS
from tests.support import eventually, rows, started

PASSWORD = "hunter2pass"
ROOT = "orchestrator/lab1"


def tool(name):
    return (
        shutil.which(name) or shutil.which(name, path="/usr/sbin") or pytest.skip(f"{name} is not installed")
    )


class Mosquitto(ExitStack):
    """It keeps sessions over a restart, so its subscriber misses nothing that was published with QoS 1."""

    def __init__(self, folder, secure=False):
        super().__init__()
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.url, self._folder, self._login = f"mqtt://127.0.0.1:{self.port}", folder, []
        lines = [f"user {getpass.getuser()}", "persistence true", f"persistence_location {folder}/"]
        lines += [f"listener {self.port} 127.0.0.1", f"allow_anonymous {str(not secure).lower()}"]
        if secure:
            certificate = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=127.0.0.1"
            certificate += " -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out ca.pem"
            self._run("openssl", *certificate.split())
            self._run("mosquitto_passwd", "-c", "-b", "users", "lab", PASSWORD)
            lines += [
                f"certfile {folder}/ca.pem",
                f"keyfile {folder}/key.pem",
                f"password_file {folder}/users",
            ]
            self.url = f"mqtts://lab@127.0.0.1:{self.port}"
            self._login = ["--cafile", f"{folder}/ca.pem", "-u", "lab", "-P", PASSWORD]
        (folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")
        self.heard = []
        self.start()
        self._subscribe()

    def start(self):
        self._process = self._spawn("mosquitto", "-c", "mosquitto.conf", stderr=subprocess.PIPE)
        assert any(line.endswith(" running\n") for line in self._process.stderr)

    def stop(self):
        self._process.terminate()
        self._process.wait()

    def payloads(self, topic):
        return [payload for name, _, payload in list(self.heard) if name == f"{ROOT}/{topic}"]

    def objects(self, topic):
        return [json.loads(each) for each in self.payloads(topic)]

    def retained(self):
        said = self._run("mosquitto_sub", *self._client, "-v", "--retained-only", "-C", "3", "-W", "20")
        return dict(line.split(" ", 1) for line in said.splitlines())

    @property
    def _client(self):
        return ["-h", "127.0.0.1", "-p", str(self.port), *self._login, "-t", "orchestrator/#", "-q", "1"]

    def _subscribe(self):
        self._run("mosquitto_pub", *self._client[:-4], "-t", "orchestrator/ready", "-m", "1", "-r", "-q", "1")
        options = "-c", "-i", "test", "-F", "%t %q %p"
        lines = self._spawn("mosquitto_sub", *self._client, *options, stdout=subprocess.PIPE).stdout
        assert lines.readline().startswith("orchestrator/ready")
        hear = lambda: [self.heard.append(line.strip().split(" ", 2)) for line in lines]  # noqa: E731
        threading.Thread(target=hear, daemon=True).start()

    def _run(self, name, *arguments):
        return subprocess.check_output([tool(name), *arguments], cwd=self._folder, text=True)

    def _spawn(self, name, *arguments, **options):
        process = subprocess.Popen([tool(name), *arguments], cwd=self._folder, text=True, **options)
        self.callback(process.wait)
        self.callback(process.kill)
        return process


@pytest.fixture(autouse=True)
def eager(monkeypatch):
    monkeypatch.setattr(mqtt, "EVERY_S", 0.05)
    monkeypatch.setattr(mqtt, "LONGEST_RETRY_S", 0.1)


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@contextmanager
def mute_broker():
    """It takes connections and never answers."""
    with socket.create_server(("127.0.0.1", 0), backlog=128) as server:
        yield server, f"mqtt://127.0.0.1:{server.getsockname()[1]}"


def happen(engine, *details):
    with engine.begin() as connection:
        for detail in details:
            runs.add_event(connection, "lab1", "note", detail)


def test_topics_and_payloads_with_a_password_and_tls_and_no_secret_anywhere(
    stations, tmp_path, hook, monkeypatch, caplog
):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("PASSWORD", PASSWORD)
    monkeypatch.setenv("HOOK", hook.url)
    with Mosquitto(tmp_path, secure=True) as broker:
        settings = f"mqtt: {{url: '{broker.url}', password: {{env: PASSWORD}}, ca_file: ca.pem}}\n"
        station = stations(settings=settings + "alerts: [{env: HOOK}]\n").start()
        run = station.submit("capacity_check: {current: 2 A, for: 24 h}")
        eventually(lambda: [each for each in broker.objects("a/telemetry") if each["current_a"] < -1.9])
        retained = broker.retained()
        station.must("skip")
        station.until(run, "finished")
        station.stop()
        eventually(lambda: broker.payloads("availability") == ["online", "offline"])

    status = json.loads(retained[f"{ROOT}/a/status"])
    assert retained[f"{ROOT}/availability"] == "online"
    assert (status["run"], status["state"], status["step"], status["simulated"]) == (run, "running", 1, True)
    assert status["reading"]["voltage_v"] > 12 and status["counters"] == {} and 0 <= status["progress"] < 1
    assert [each["kind"] for each in broker.objects("a/event")] == ["submit", "started", "skip", "finished"]
    [result] = broker.objects("a/result")
    assert result["kind"] == "capacity" and result["capacity_ah"] > 0 and result["time"].endswith("+00:00")
    assert [(result["valid"], result["reason"])] == station.rows("SELECT valid, reason FROM steps")
    assert {qos for topic, qos, _ in broker.heard if topic.endswith(("event", "result"))} == {"1"}

    kept = [
        caplog.text,
        station.must("export", run, "events"),
        station.must("status", "--json"),
        str(broker.heard),
    ]
    kept += [each.read_bytes().decode("latin-1") for each in tmp_path.glob("orchestrator.db*")]
    assert hook.titles and not any(secret in each for secret in (PASSWORD, TOKEN) for each in kept)


@pytest.mark.parametrize("wrong", ["password", "certificate"])
def test_a_wrong_password_or_an_unknown_certificate_publishes_nothing(tmp_path, engine, caplog, wrong):
    happen(engine, "secret plans")
    with Mosquitto(tmp_path, secure=True) as broker:
        given = ("not" + PASSWORD, tmp_path / "ca.pem") if wrong == "password" else (PASSWORD, None)
        with Publisher(Broker.at(broker.url, *given), "lab1", list, engine):
            eventually(lambda: caplog.records)
    assert {"password": "Not authorized", "certificate": "CERTIFICATE_VERIFY_FAILED"}[wrong] in caplog.text
    assert PASSWORD not in caplog.text and rows(engine, "SELECT published FROM events") == [(0,)]


def test_events_wait_in_the_database_through_a_broker_outage_and_a_restart(broker, engine, caplog):
    def heard():
        return list(dict.fromkeys(each["detail"] for each in broker.objects("event")))

    with Publisher(Broker.at(broker.url), "lab1", lambda: [idle_view("lab1", "a", None, True)], engine):
        happen(engine, "1")
        eventually(lambda: rows(engine, "SELECT * FROM events WHERE published"))
        broker.stop()
        happen(engine, "2", "3")
        eventually(lambda: caplog.records)
        broker.start()
        eventually(lambda: len(heard()) == 3)
    backlog = [str(each) for each in range(4, 300)]
    happen(engine, *backlog)
    with Publisher(Broker.at(broker.url), "lab1", list, engine):
        eventually(lambda: len(heard()) == 299)
    assert heard() == ["1", "2", "3", *backlog]


def test_a_new_connection_ends_the_stations_old_one_so_that_its_last_will_comes_first(broker, engine):
    """The old connection is a publisher that never gets as far as closing."""

    async def hang(client):
        await client.publish(f"{ROOT}/availability", "online", qos=1, retain=True)
        await asyncio.to_thread(done.wait)

    done, old = threading.Event(), Publisher(Broker.at(broker.url), "lab1", list, engine)
    old._publish_until_closed = hang
    with old:
        try:
            eventually(lambda: broker.payloads("availability") == ["online"])
            with Publisher(Broker.at(broker.url), "lab1", list, engine):
                eventually(lambda: broker.payloads("availability") == ["online", "offline", "online"], 20)
        finally:
            done.set()


def test_an_events_id_is_not_used_again_after_a_backup_is_put_back(broker, engine, tmp_path):
    back_up(engine, tmp_path / "backup.db")
    for number, each in enumerate([engine, open_database(tmp_path / "backup.db")], 1):
        happen(each, "a note")
        with Publisher(Broker.at(broker.url), "lab1", list, each):
            eventually(lambda count=number: len(broker.objects("event")) == count)
    before, after = (each["id"] for each in broker.objects("event"))
    assert before < after < 2**53


def test_named_sensors_are_in_status_and_telemetry(broker, engine):
    sensors = {Sensor("cell1_v", "cell_voltage"): 2.1, Sensor("lid_degc", "battery_temperature"): math.nan}
    view = idle_view("lab1", "a", Reading(12.6, 0.0, sensors=sensors), True)
    with Publisher(Broker.at(broker.url), "lab1", lambda: [view], engine):
        for topic in ("a/status", "a/telemetry"):
            [payload] = eventually(partial(broker.objects, topic))
            assert payload["sensors"] == {"cell1_v": 2.1, "lid_degc": None}


@pytest.mark.slow
def test_the_last_will_says_offline_when_the_daemon_is_killed(stations, broker):
    station = stations(settings=f"mqtt: {{url: '{broker.url}'}}\n")
    with started("serve", "--config", station.config, stderr=subprocess.DEVNULL):
        eventually(lambda: broker.payloads("availability") == ["online"])
    eventually(lambda: broker.payloads("availability") == ["online", "offline"])


def test_a_mute_broker_holds_up_neither_polls_nor_trips(stations, monkeypatch):
    monkeypatch.setattr(mqtt, "TIMEOUT_S", 600.0)  # so anything that waited for it would never end
    with mute_broker() as (server, url):
        station = stations(settings=f"mqtt: {{url: '{url}'}}\n").start()
        with server.accept()[0]:
            run = station.submit(ENDLESS)
            station.goes_on(run)
            station.lab.inject("estop")
            station.until(run, "tripped")
            assert station.lab.live() == set()
            monkeypatch.setattr(mqtt, "TIMEOUT_S", 0.1)


@pytest.mark.slow
def test_a_broker_that_stays_mute_leaks_no_memory_socket_or_log(engine, monkeypatch, caplog):
    monkeypatch.setattr(mqtt, "TIMEOUT_S", 0.05)
    monkeypatch.setattr(mqtt, "LONGEST_RETRY_S", 0.0)

    def memory_after(attempts):
        happen(engine, *["x" * 50_000] * attempts)
        for _ in range(attempts):
            with server.accept()[0] as link:
                link.settimeout(30)
                while link.recv(1000):  # until the publisher has closed its end
                    pass
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    with mute_broker() as (server, url), ExitStack() as stack:
        tracemalloc.start()
        stack.callback(tracemalloc.stop)
        gc.disable()  # or it would close the sockets
        stack.callback(gc.enable)
        with Publisher(Broker.at(url), "lab1", lambda: [idle_view("lab1", "a", None, True)], engine):
            early, late = memory_after(10), memory_after(40)
    assert late - early < 300_000, "the events alone came to 2 MB"
    assert len(caplog.records) <= 2
