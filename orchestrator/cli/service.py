"""`init`, `serve` and `test-alert`."""

import logging
import os
import platform
import shutil
from pathlib import Path
from typing import Annotated

import typer

from orchestrator.cli.database import db as db
from orchestrator.errors import BadInput, Failure
from orchestrator.service.log_output import NonBlockingHandler
from orchestrator.shipped import shipped

DaemonFile = Annotated[
    Path, typer.Option("--config", metavar="FILE", envvar="ORCHESTRATOR_CONFIG", help="The daemon file.")
]


def init(folder: Annotated[Path, typer.Argument(metavar="DIR")] = Path()) -> None:
    """Write the ready campaigns, a rig file and the service files to start from. Replaces nothing."""
    if files_in_the_way := [each for each in (folder, *folder.parents) if each.is_file()]:
        raise BadInput(f"{files_in_the_way[0]}: this is a file; name a folder")
    copies = {folder / "rig.yaml": shipped("deploy") / "rigs" / "oracle-permit.yaml"}
    for name in ("schedules", "deploy"):
        files = (each for each in shipped(name).rglob("[!.]*") if each.is_file())
        copies |= {folder / name / each.relative_to(shipped(name)): each for each in files}
    new = {target: source for target, source in copies.items() if not target.exists()}
    for target, source in new.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target)
    kept = f", and kept {len(copies) - len(new)} that were there" if len(new) < len(copies) else ""
    print(f"Wrote {len(new)} files in {folder.resolve()}{kept}. To try next:")
    print(f"  orchestrator run {folder / 'schedules/quickstart.yaml'} --simulate")
    print(f"  orchestrator check {folder / 'schedules/aging.yaml'} --rig {folder / 'rig.yaml'}")


def serve(config: DaemonFile) -> None:
    """Run every channel of a rig, each with its queue of campaigns."""
    from orchestrator.control.stop_signals import stop_on_signals
    from orchestrator.service import serve
    from orchestrator.service.config import load_config

    _start_logging()
    with stop_on_signals() as stop:
        serve.serve(load_config(config), stop)


def _start_logging() -> None:
    from orchestrator.service.systemd import JournalFormatter

    handler = NonBlockingHandler()
    stamped = logging.Formatter("%(asctime)s %(levelname)s %(message)s")
    handler.setFormatter(JournalFormatter() if os.environ.get("JOURNAL_STREAM") else stamped)
    logging.basicConfig(handlers=[handler], level=logging.WARNING)
    logging.captureWarnings(True)
    logging.getLogger("orchestrator").setLevel(logging.INFO)


def test_alert(config: DaemonFile) -> None:
    """Send a test alert to each entry of `alerts`, and one heartbeat."""
    from orchestrator.monitoring.alert_targets import Target, title_of
    from orchestrator.monitoring.heartbeat import send_heartbeat
    from orchestrator.service.config import load_config
    from orchestrator.store.runs import operator

    daemon = load_config(config)
    targets = [Target(url, number) for number, url in enumerate(daemon.alert_urls(), 1)]
    if not targets and not daemon.settings.heartbeat:
        raise BadInput(f"{config}: it has neither `alerts` nor `heartbeat`, so nobody would be told")
    title, body = title_of(platform.node(), "", "test"), f"A test by {operator()}. Nothing is wrong."
    failures = []
    for target in targets:
        if target.send(title, body, alarm=True):
            print(f"{target.name}: delivered")
        else:
            failures.append(f"{target.name}: NOT delivered; check its URL and the network")
    if daemon.settings.heartbeat:
        try:
            send_heartbeat(daemon.heartbeat_url())
            print("heartbeat: delivered")
        except Failure as failure:
            failures.append(str(failure))
    if failures:
        raise Failure("\n".join(failures))
