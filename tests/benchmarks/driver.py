"""Polls through the cycler's driver, beside a bare pymodbus loop. The emulator is in another process."""

import subprocess
from contextlib import closing, contextmanager
from unittest.mock import patch

from pymodbus.client import ModbusTcpClient

from orchestrator.rig.file import load_rig
from orchestrator.rig.modbus.link import ModbusLink
from orchestrator.rig.rig import Rig
from tests.benchmarks.measuring import Row, best_of
from tests.support import eventually, started

POLLS = 3000


@contextmanager
def cyclers(scratch, count):
    """Yields the rig file of this many emulated cyclers, each with its own socket and battery."""
    devices = "".join(
        f"  c{n}: {{profile: oracle-200e, modbus: {{url: 'tcp://127.0.0.1:{n + 1}'}}}}\n"
        for n in range(count)
    )
    channels = "".join(f"  - {{name: n{n}, devices: [c{n}]}}\n" for n in range(count))
    like, rig = scratch / "like.yaml", scratch / f"cyclers-{count}.yaml"
    like.write_text(f"station: bench\ndevices:\n{devices}channels:\n{channels}")
    with started("emulate", "--ideal", "--rig", like, "--write-rig", rig, stdout=subprocess.DEVNULL):
        eventually(rig.exists)
        yield rig


def measure(scratch):
    with cyclers(scratch, 1) as path, closing(Rig(rig_file := load_rig(path))) as rig:
        bench, address = rig.bench("n0"), rig_file.devices["c0"].modbus.address
        client = ModbusTcpClient(address.place, port=address.port)
        bench.safe()
        # The driver's own request, so that both read the very same registers.
        with patch.object(ModbusLink, "read", autospec=True, side_effect=ModbusLink.read) as spy:
            bench.read()
        ((_, _, _, first, count, _),) = (each.args for each in spy.call_args_list)
        ours_s, bare_s = best_of(
            5,
            lambda: [bench.read() for _ in range(POLLS)],
            lambda: [client.read_holding_registers(first, count=count) for _ in range(POLLS)],
        )
        client.close()
    figures = f"{POLLS / ours_s:,.0f}/s", f"bare pymodbus, {POLLS / bare_s:,.0f}/s", f"{bare_s / ours_s:.2f}×"
    yield Row("polls through the cycler's driver", *figures, "0.8×", bare_s / ours_s >= 0.8)
