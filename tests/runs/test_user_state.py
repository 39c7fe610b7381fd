import os
import tempfile

import pytest

from stimtrain.runs.user_state import STATE_VARIABLE, state_folder

pytestmark = pytest.mark.skipif(os.name != "posix", reason="permissions are POSIX's")


@pytest.fixture
def unwritable_home(tmp_path, monkeypatch):
    (tmp_path / "file").touch()  # nothing can be made under a file, even by root
    (tmp_path / "tmp").mkdir()
    monkeypatch.setenv(STATE_VARIABLE, str(tmp_path / "file" / "state"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))


def test_the_folder_is_where_the_variable_says_and_private(tmp_path, monkeypatch):
    monkeypatch.setenv(STATE_VARIABLE, str(tmp_path))
    (tmp_path / "open").mkdir(mode=0o755)
    for name in ("new", "open"):
        assert state_folder(name) == tmp_path / name
        assert (tmp_path / name).stat().st_mode & 0o777 == 0o700


def test_without_a_writable_home_the_same_temporary_folder_is_found_again(tmp_path, unwritable_home):
    folder = state_folder("tokens")
    assert folder.parent == tmp_path / "tmp"
    assert folder.stat().st_mode & 0o777 == 0o700
    assert state_folder("tokens") == folder


def test_a_link_in_place_of_the_temporary_folder_is_not_followed(tmp_path, unwritable_home):
    planted = state_folder("tokens")
    planted.rmdir()
    (tmp_path / "elsewhere").mkdir()
    planted.symlink_to(tmp_path / "elsewhere")
    with pytest.raises(PermissionError, match=STATE_VARIABLE):
        state_folder("tokens")
