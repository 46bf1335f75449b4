import subprocess
from importlib.metadata import version

from orchestrator.store import version as module


def test_each_commit_of_a_checkout_and_an_edit_to_it_has_a_version_of_its_own(tmp_path, monkeypatch):
    def git(*words):
        subprocess.run(["git", "-c", "user.name=t", "-c", "user.email=t@t", *words], cwd=tmp_path, check=True)

    monkeypatch.setattr(module, "CHECKOUT", tmp_path)
    found = [module.software_version.__wrapped__()]
    git("init", "-q")
    for text in "12":
        (tmp_path / "file").write_text(text)
        git("add", "file")
        git("commit", "-qm", text)
        found.append(module.software_version.__wrapped__())
    (tmp_path / "file").write_text("edited")
    found.append(module.software_version.__wrapped__())
    assert found[0] == version("orchestrator") and len(set(found)) == 4
    assert found[3] == f"{found[2]}.modified"
