"""Uses the `orchestrator` on PYTHONPATH as other programs do, and prints every name that it meets, as JSON.

It must run against any release, so it imports only the command line and `orchestrator.api`.
Its argument is the port of an MQTT broker on loopback. It writes into the current folder.
"""

import dataclasses
import json
import re
import shlex
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path
from urllib.request import urlopen

import typer
from paho.mqtt.client import CallbackAPIVersion, Client
from typer.testing import CliRunner

from orchestrator import api
from orchestrator.cli.app import app
from orchestrator.errors import BadInput

HERE = Path(__file__).parent
HEAD = """\
battery:
  capacity: 65 Ah
  end_of_discharge: 10.5 V
  bulk: {current: 30 A, voltage: 14.4 V}
  compensation: {slope: -18 mV/degC, reference: 20 degC}
limits: {undervoltage: 9.3 V, overvoltage: 15.6 V, battery_temperature: 70 degC}
sample_every: 2 min
"""
MEASURING = """\
steps:
  - repeat:
      as: group
      times: 2
      steps:
        - bulk_charge: 3 h
        - capacity_check: 1C
        - bulk_charge: 1 h
        - rest: 10 min
        - prbs: {amplitude: 4 A, clocks: [4 Hz, 64 Hz, 500 Hz]}
  - pulse: {current: 10 A, for: 2 s, recovery: 2 s}
"""
surface = defaultdict(list)


def note(subject, names):
    surface[subject] += [each for each in dict.fromkeys(names) if each not in surface[subject]]


def keys(value, path=""):
    """Such as `reading.voltage_v`. The items of a list count as one."""
    if isinstance(value, dict):
        for key, each in value.items():
            yield path + key
            if key != "counters":  # the campaign names these
                yield from keys(each, f"{path}{key}.")
    elif isinstance(value, list | tuple):
        for each in value:
            yield from keys(each, path)


def give(line):
    return CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)


def output(line):
    result = give(line)
    assert result.exit_code == 0, f"{line}\n{result.output}"
    return result.stdout


def note_json(command, arguments=""):
    note(f"JSON of {command}", keys(json.loads(output(f"{command} {arguments} --json"))))


def ideal():
    """A value that noise hides is left out of the JSON. The first release's emulators had no flaws."""
    return "--ideal" if "--ideal" in surface["flags of orchestrator run"] else ""


def wait_for(condition):
    deadline = time.monotonic() + 90
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return value


@contextmanager
def started(line, log):
    command = [sys.executable, "-m", "orchestrator", *line.split()]
    with log.open("w") as file, subprocess.Popen(command, stdout=file, stderr=file) as process:
        try:
            yield
        finally:
            process.kill()


def commands(command, name):
    options = [each for each in command.params if each.param_type_name == "option"]
    note(f"flags of {name}", [flag for each in options for flag in each.opts])
    for word, each in getattr(command, "commands", {}).items():
        commands(each, f"{name} {word}")


def ready_files():
    for schedule in sorted(HERE.glob("schedules/*.yaml")):
        for rig in sorted(HERE.glob("rigs/*.yaml")):
            try:
                accepted = give(f"check '{schedule}' --rig '{rig}' --channel a").exit_code == 0
            except BadInput:
                accepted = False
            note(f"rigs that can run {schedule.stem}", [rig.stem] if accepted else [])


def a_finished_run(port):
    Path("measuring.yaml").write_text(HEAD + MEASURING)
    note_json("check", f"measuring.yaml --rig '{HERE}/rigs/oracle.yaml'")
    note_json("run", f"measuring.yaml --simulate {ideal()} --mqtt mqtt://127.0.0.1:{port}")
    note_json("analyze run", "last")
    run = api.open_run("last", db="orchestrator.db")
    note("names in the API", [*api.__all__, *(f"run.{each}" for each in dir(run) if each[0] != "_")])
    note("fields of run.health()", keys(dataclasses.asdict(run.health())))
    for table in run.tables:
        note(f"columns of {table}", output(f"export last {table}").partition("\n")[0].strip().split(","))
        note(f"columns of run.table({table})", run.table(table))
    note("columns of BDF", output("export last samples --format bdf").partition("\n")[0].strip().split(","))


def other_files():
    step = api.open_run().table("spectra")["step"][0]
    output(f"export last spectra --step {step} -o spectrum.csv")
    output("export last samples -o samples.csv")
    Path("fade.csv").write_text("cycle,capacity_ah\n" + "".join(f"{n},{2 - n / 100}\n" for n in range(1, 30)))
    note_json("analyze fit", "spectrum.csv")
    note_json("analyze capacity", "samples.csv")
    note_json("analyze fade", "fade.csv")


def a_daemon(port, messages):
    Path("resting.yaml").write_text(HEAD + "steps: [rest: 1000 h]")
    Path("daemon.yaml").write_text(
        f"rig: rig.yaml\ndb: lab.db\ndashboard: {{port: 0}}\nmqtt: {{url: 'mqtt://127.0.0.1:{port}'}}"
    )
    log = Path("serve.log")
    with started(f"emulate --write-rig rig.yaml {ideal()}", Path("emulate.log")):
        wait_for(Path("rig.yaml").exists)
        output("safe --rig rig.yaml")  # the cycler starts up charging
        note_json("probe", "--rig rig.yaml")
        with started("serve --config daemon.yaml", log):
            address = wait_for(lambda: re.search(r"http://127\.0\.0\.1:\d+", log.read_text()))[0]
            wait_for(lambda: any("/status" in topic and b'"idle"' in body for topic, body in messages))
            output("submit resting.yaml --db lab.db")
            wait_for(lambda: any(b'"resting"' in body and b'"rest"' in body for _, body in messages))
            wait_for(lambda: json.loads(output("status --db lab.db --json"))["runs"][0].get("reading"))
            note_json("status", "--db lab.db")
            routes(address)


def routes(address):
    pages = {}
    for route in ("/", "/healthz", "/metrics", "/report/1"):
        with urlopen(address + route, timeout=90) as answer:
            note("HTTP routes", [f"{route} {answer.headers.get_content_type()}"])
            pages[route] = answer.read().decode()
    note("JSON of /healthz", keys(json.loads(pages["/healthz"])))
    note("metrics", re.findall(r"(?m)^orchestrator_\w+", pages["/metrics"]))


def topics(messages):
    for topic, body in messages:
        note("MQTT topics", [topic])
        if body.startswith(b"{"):
            fields, level = json.loads(body), topic.rpartition("/")[2]
            kind = f" {fields['kind']}" if level in ("event", "result") else ""
            note(f"JSON on MQTT {level}{kind}", keys(fields))


def main(port):
    messages, client = [], Client(CallbackAPIVersion.VERSION2)
    client.on_message = lambda _client, _data, message: messages.append((message.topic, message.payload))
    client.connect("127.0.0.1", port)
    client.subscribe("orchestrator/#", qos=1)
    client.loop_start()
    commands(typer.main.get_command(app), "orchestrator")
    ready_files()
    a_finished_run(port)
    other_files()
    a_daemon(port, messages)
    client.loop_stop()
    topics(messages)
    lines = (f"{json.dumps(subject)}: {json.dumps(names)}" for subject, names in sorted(surface.items()))
    print("{\n" + ",\n".join(lines) + "\n}")


if __name__ == "__main__":
    main(int(sys.argv[1]))
