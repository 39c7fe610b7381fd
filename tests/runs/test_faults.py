"""Damaged files, a full disk, and rigs that are in no state to go on."""

import errno
import json
import os
import shutil

import numpy as np
import pytest
import torch
from doubles import Dish, Drive, Grow, Rig, Watched, simulated
from harness import assert_same_run, grow

from stimtrain import Association, InputError, TissueError, load_run, train
from stimtrain.errors import WriteError
from stimtrain.model.activation import Activation
from stimtrain.monitoring.tensorboard import RecordWriter
from stimtrain.tasks.base import Physics

LONG = {"stop_when_learned": False, "resume": True}


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.name != ".lock"}


@pytest.mark.parametrize("keeps_checkpoint", [True, False])
@pytest.mark.parametrize("share", [None, 0, 0.5])
def test_a_cut_journal_is_refused_and_nothing_is_lost(tmp_path, share, keeps_checkpoint):
    dish, file = Dish(), tmp_path / "journal.bin"
    grow(dish, folder=tmp_path, cycles=4, **LONG)
    whole = file.read_bytes()
    file.unlink() if share is None else file.write_bytes(whole[: int(share * len(whole))])
    if not keeps_checkpoint:
        (tmp_path / "checkpoint.pt").unlink()
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"journal\.bin is cut short.*has had 4 or more.*Put back"):
        grow(dish, folder=tmp_path, cycles=6, **LONG)
    assert contents(tmp_path) == before
    assert len(load_run(tmp_path).stimulation) == len(dish.received) == 4
    file.write_bytes(whole)
    assert grow(dish, folder=tmp_path, cycles=6, **LONG).cycles == len(dish.received) == 6


@pytest.mark.parametrize("is_simulated", [True, False])
def test_the_advice_for_a_cut_checkpoint_works(tmp_path, is_simulated):
    dish, file = None if is_simulated else Dish(), tmp_path / "cut" / "checkpoint.pt"
    grow(dish, folder=file.parent, cycles=3, **LONG)
    file.write_bytes(file.read_bytes()[:999])
    with pytest.raises(InputError, match=r"checkpoint\.pt is damaged.*move it away and resume"):
        grow(dish, folder=file.parent, cycles=5, **LONG)
    shutil.move(file, tmp_path)
    result = grow(dish, folder=file.parent, cycles=5, **LONG)
    if is_simulated:
        grow(folder=tmp_path / "whole", cycles=5, **LONG)
        assert_same_run(tmp_path / "whole", file.parent)
    else:
        np.testing.assert_array_equal(result.stimulation, dish.received)


def test_a_tissue_that_is_still_hot_gets_nothing_exciting_until_it_reads_quiet(tmp_path):
    hot = Rig(simulated(Grow()), stuck=dict.fromkeys(range(6), 0.95), stuck_from=2)
    rig, options = Watched(hot), {"folder": tmp_path, "limits": {"rate": 0.6}, "cycles": 9, **LONG}
    for _ in range(2):
        rig.calls.clear()
        with pytest.raises(TissueError, match="could not be quieted"):
            grow(rig, **options)
    assert max(sent.max() for _, sent, _ in rig.calls) == 0
    rig.calls.clear()
    hot._stuck = {}
    assert grow(rig, **options).cycles == 9
    assert (rig.calls[0][0], rig.calls[0][1].max()) == ("probe", 0)


def test_a_python_rig_that_answers_in_hertz_is_told_so():
    with pytest.raises(TissueError, match=r"which is no rate: give hertz divided by clock\.max_hertz"):
        grow(Rig(simulated(Grow()), scale=200, offset=-0.05))  # silent at rest
    assert "hertz divided by clock.max_hertz" in grow(Rig(simulated(Grow()), scale=200)).reason


@pytest.mark.parametrize("first_to_fail", ["journal", "checkpoint", "board"])
def test_a_full_disk_gives_one_error_and_a_run_that_resumes(tmp_path, monkeypatch, caplog, first_to_fail):
    def fail(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    class Filling(Drive):
        def observe(self, rates):
            if self.calls == 2:
                monkeypatch.setattr(os, "fsync", fail)
                if first_to_fail == "board":
                    monkeypatch.setattr(RecordWriter, "write", fail)

    dish = Dish() if first_to_fail == "journal" else None
    with pytest.raises(WriteError, match=r"^cannot write .*: No space left on device$") as failure:
        grow(dish, Filling(), folder=tmp_path, cycles=4, **LONG)
    assert (failure.value.__cause__, failure.value.__suppress_context__, caplog.text) == (None, True, "")
    assert json.loads((tmp_path / "result.json").read_bytes())["status"] == "failed"
    monkeypatch.undo()
    assert grow(dish, Filling(), folder=tmp_path, cycles=1, **LONG).status == "finished"


class Tanh(Activation):
    def __init__(self, gain=2.0):
        super().__init__()
        self.gain = gain

    def forward(self, current):
        return torch.tanh(self.gain * current).relu()


@pytest.mark.parametrize(
    "own", [Tanh(), Tanh(torch.linspace(1, 2, 20)), Activation(torch.linspace(0.003, 0.005, 20))]
)
def test_a_users_own_activation_is_stored_as_data(tmp_path, own):
    task = Association(np.eye(2), np.eye(2), copies=2, n_neurons=20, physics=Physics(activation=own))
    train(task, simulated(task), controller=Drive(), cycles=0, folder=tmp_path, report=False)
    currents = torch.tensor(np.random.default_rng(0).normal(0, 0.3, (50, 20)))
    stored = load_run(tmp_path).activation
    torch.testing.assert_close(stored(currents), own(currents), rtol=0, atol=2e-6)
    assert type(stored).__module__.startswith("stimtrain")
