import shutil
import subprocess
import sys

from orchestrator.service import analyst
from orchestrator.store.database import environment_for, open_database
from tests.support import eventually, rows

FITS = "SELECT step, model, parameter, value FROM fits ORDER BY 1, 2, 3"


def unanalysed(quickstart_db, tmp_path):
    engine = open_database(shutil.copy(quickstart_db, tmp_path))
    fits = rows(engine, FITS)
    with engine.begin() as connection:
        for table in ("fits", "spectra", "measurements"):
            connection.exec_driver_sql(f"DELETE FROM {table} WHERE step > 50")
    assert len(rows(engine, FITS)) < len(fits)
    return engine, fits


def test_another_process_stores_the_same_fits(quickstart_db, tmp_path):
    engine, fits = unanalysed(quickstart_db, tmp_path)
    with analyst.in_a_process(engine, 1, fitting=True):
        eventually(lambda: len(rows(engine, FITS)) == len(fits))
    assert rows(engine, FITS) == fits


def test_the_process_ends_when_its_parent_is_gone(quickstart_db, tmp_path):
    env = environment_for(unanalysed(quickstart_db, tmp_path)[0].url)
    done = subprocess.run(
        [sys.executable, "-m", analyst.__name__, "1", "fits"], env=env, input=b"", timeout=60
    )
    assert done.returncode == 0
