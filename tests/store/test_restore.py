import os
import shutil
from pathlib import Path

import pytest

from orchestrator.errors import BadInput, Failure
from orchestrator.store import campaigns, tables
from orchestrator.store.check import find_problems
from orchestrator.store.database import locate, open_database
from orchestrator.store.restore import restore
from tests.support import campaign, compiled, rows

FIRST_FORMAT = Path(__file__).with_name("first_format.sqlite")


@pytest.fixture
def backup(tmp_path):
    return Path(shutil.copy(FIRST_FORMAT, tmp_path / "backup.db"))


@pytest.fixture
def restored(where, backup):
    restore(backup, locate(where), "me")
    yield (engine := open_database(where))
    engine.dispose()


def test_a_backup_of_an_older_format_is_restored_whole_and_left_as_it_was(restored, backup, tmp_path):
    assert backup.read_bytes() == FIRST_FORMAT.read_bytes() and find_problems(restored) == []
    original = open_database(shutil.copy(FIRST_FORMAT, tmp_path / "original.db"))
    for name in ("runs", "steps", "samples", "captures", "spectra", "origin"):
        query = (table := tables.metadata.tables[name]).select().order_by(*table.primary_key)
        with original.connect() as first, restored.connect() as second:
            assert repr(first.execute(query).all()) == repr(second.execute(query).all())
    assert rows(restored, "SELECT verb, taken FROM commands") == [("pause", None)]
    with restored.begin() as connection:
        assert campaigns.create_run(connection, compiled(campaign("rest: 1 s")), "lab", "a", "me").id == 2


@pytest.mark.parametrize("where", ["postgresql"], indirect=True)
def test_a_servers_runs_are_never_replaced(restored, where, backup):
    with pytest.raises(Failure, match="it holds runs"):
        restore(backup, locate(where), "me")


def test_the_old_file_is_kept_and_the_new_one_has_its_owner_group_and_mode(backup, tmp_path):
    (file := tmp_path / "lab.db").write_bytes(b"damaged" * 1000)
    file.chmod(0o660)
    if os.geteuid() == 0:
        os.chown(file, 1234, 5678)
    before = file.stat()
    aside = restore(backup, locate(file), "me")
    assert aside.read_bytes() == b"damaged" * 1000 and set(tmp_path.iterdir()) == {backup, file, aside}
    after = file.stat()
    assert (after.st_uid, after.st_gid, after.st_mode) == (before.st_uid, before.st_gid, before.st_mode)


@pytest.mark.parametrize("keep", [0, 10, 6000, 70_000])
def test_a_backup_that_was_cut_short_is_refused_and_nothing_changes(backup, tmp_path, keep):
    backup.write_bytes(backup.read_bytes()[:keep])
    open_database(file := tmp_path / "lab.db", create=True).dispose()
    before = file.read_bytes()
    with pytest.raises(BadInput, match=r"backup\.db: .*choose another backup"):
        restore(backup, locate(file), "me")
    assert file.read_bytes() == before and set(tmp_path.iterdir()) == {backup, file}


def test_the_check_finds_each_kind_of_loss(restored):
    with restored.begin() as connection:
        connection.execute(tables.samples.delete().where(tables.samples.c.number.in_([3, 4])))
        connection.execute(tables.steps.delete().filter_by(step=1))
        connection.execute(tables.campaigns.update().values(text="steps: ["))
        connection.execute(tables.captures.update().filter_by(step=2).values(data=b"torn"))
    found = find_problems(restored)
    expected = ["2 of its", "1 of its 6 steps", "its stored campaign", "a capture of step 2"]
    assert all(each.startswith(f"run 1: {words}") for each, words in zip(found, expected, strict=True))
