"""Files that another program holds open, as Windows shows it, and what is on disk after a power cut."""

import os
from pathlib import Path

import pytest
from harness import GROW, assert_same_run, command, grow

from stimtrain import load_run
from stimtrain.rig import durable


@pytest.fixture
def held(monkeypatch):
    """By name, how many more times a file refuses to be replaced or removed. Waiting takes no time."""
    refusals, replace, unlink = {}, Path.replace, Path.unlink

    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

        def sleep(self, seconds):
            self.now += seconds

    def check(file):
        if refusals.get(file.name, 0) > 0:
            refusals[file.name] -= 1
            raise PermissionError(13, "Access is denied", str(file))

    monkeypatch.setattr(durable, "time", Clock())
    monkeypatch.setattr(Path, "replace", lambda draft, target: check(target) or replace(draft, target))
    monkeypatch.setattr(Path, "unlink", lambda file, **options: check(file) or unlink(file, **options))
    return refusals


def test_files_that_are_held_for_a_while_end_up_whole(tmp_path, held):
    grow(cycles=3, folder=tmp_path / "free")
    held.update(dict.fromkeys(["checkpoint.pt", "run.json", "task.npz", "result.json", "history.npz"], 60))
    grow(cycles=3, folder=tmp_path / "held")
    assert not any(held.values())
    assert_same_run(tmp_path / "free", tmp_path / "held")
    assert load_run(tmp_path / "held").task["name"] == "grow"


@pytest.mark.parametrize("name", ["result.json", "protocol.npz", "run.json", "report.html"])
def test_a_view_that_stays_held_stops_nothing_and_resuming_mends_it(tmp_path, held, name, caplog):
    grow(cycles=4, folder=tmp_path / "free")
    options = {"cycles": 4, "folder": tmp_path / "held", "resume": True}
    grow(**options | {"cycles": 0})
    held[name] = 10**9
    result = grow(**options)
    assert (result.status, result.cycles) == ("finished", 4)
    assert f"{name} could not be updated" in caplog.text
    held.clear()
    grow(**options)
    assert_same_run(tmp_path / "free", tmp_path / "held")


def test_a_checkpoint_that_cannot_be_written_does_stop_the_run(tmp_path, held):
    held["checkpoint.pt"] = 10**9
    with pytest.raises(OSError, match=r"checkpoint\.pt: Access is denied"):
        grow(folder=tmp_path)


@pytest.mark.skipif(os.name != "posix", reason="only POSIX can sync a folder")
def test_every_file_and_its_name_are_synced(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command(*GROW, "cycles=1", "hydra.run.dir=first") == 0
    contents, names = set(), set()

    def note(descriptor):
        contents.add(os.fstat(descriptor).st_ino)
        if os.path.isdir(descriptor):  # noqa: PTH112
            names.update((entry.name, entry.inode()) for entry in os.scandir(descriptor))

    monkeypatch.setattr(os, "fsync", note)
    assert command(*GROW, "cycles=1", "after=first", "hydra.run.dir=second") == 0
    stored = [path for path in (Path("second"), *Path("second").rglob("*")) if path.name != ".lock"]
    assert Path("second/earlier_run/checkpoint.pt") in stored
    assert [path for path in stored if path.stat().st_ino not in contents] == []
    assert [path for path in stored if (path.name, path.stat().st_ino) not in names] == []
