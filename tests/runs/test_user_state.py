import os

import pytest
from harness import GROW, command

from stimtrain.runs.user_state import STATE_VARIABLE, recall, remember


@pytest.mark.skipif(os.name != "posix", reason="permissions are POSIX's")
def test_what_is_kept_is_where_the_variable_says_and_private(tmp_path, monkeypatch):
    monkeypatch.setenv(STATE_VARIABLE, str(tmp_path))
    (tmp_path / "open").mkdir(mode=0o755)
    for subject in ("new", "open"):
        remember(subject, b"key", b"token")
        assert (recall(subject, b"key"), recall(subject, b"other")) == (b"token", None)
        paths = (tmp_path / subject, *(tmp_path / subject).iterdir())
        assert [path.stat().st_mode & 0o777 for path in paths] == [0o700, 0o600]


def test_without_a_writable_home_a_run_of_own_classes_warns_and_resumes_by_trust(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()  # nothing can be made under a file, even by root
    monkeypatch.setenv(STATE_VARIABLE, str(tmp_path / "file" / "state"))
    assert command(*GROW, "cycles=1", "hydra.run.dir=a") == 0
    assert STATE_VARIABLE in capsys.readouterr().err
    assert [command("resume=a", "cycles=2", f"trust={trust}") for trust in ("false", "true")] == [2, 0]
