import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from doubles import Dish, Watched
from harness import command, grow

from stimtrain import InputError, TissueError, load_run

FORMAT_1 = Path(__file__).parents[1] / "fixtures/format_1"


def test_newer_and_damaged_files_are_named(tmp_path):
    grow(cycles=1, folder=tmp_path)
    (tmp_path / "checkpoint.pt").write_bytes(b"half a file")
    with pytest.raises(InputError, match=r"checkpoint\.pt is damaged"):
        grow(folder=tmp_path, resume=True)
    (tmp_path / "history.npz").write_bytes(b"PK\x03\x04")
    with pytest.raises(InputError, match=r"history\.npz is damaged"):
        load_run(tmp_path)
    (tmp_path / "result.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(InputError, match="upgrade stimtrain"):
        load_run(tmp_path)


def test_every_trial_is_on_disk_before_the_next_is_sent(tmp_path):
    class Checking(Watched):
        def _noted(self, kind, stimulation, rates):
            stored = [(t.kind, t.stimulation, t.rates) for t in load_run(tmp_path).trials()]
            np.testing.assert_equal(stored, [*self.calls, (kind, np.atleast_2d(stimulation), None)])
            return super()._noted(kind, stimulation, rates)

    rig = Checking(Dish())
    grow(rig, cycles=3, folder=tmp_path, clock={"cycle_seconds": 20, "settling_seconds": 0.25})
    trials = load_run(tmp_path).trials()
    np.testing.assert_equal([(t.kind, t.stimulation, t.rates) for t in trials], rig.calls)
    assert [t.number for t in trials] == list(range(len(trials)))
    assert {(t.kind, t.seconds) for t in trials} == {("probe", 0.75), ("stimulate", 20)}


def test_the_time_of_a_rig_counts_all_sittings_even_those_that_no_checkpoint_saw(tmp_path):
    rig = Watched(dish := Dish(fault="shape"))
    grow(rig, cycles=1, folder=tmp_path)
    early = {
        name: (tmp_path / name).read_bytes() for name in ("checkpoint.pt", "result.json", "protocol.npz")
    }
    with pytest.raises(TissueError):
        grow(rig, cycles=5, folder=tmp_path, resume=True)
    for name, content in early.items():  # as if it had been killed
        (tmp_path / name).write_bytes(content)
    assert load_run(tmp_path).result["tissue_seconds"] == rig.seconds()
    dish.fault = None
    result = grow(rig, cycles=5, folder=tmp_path, resume=True)
    assert result.tissue_seconds == rig.seconds() >= 5 * 30 + (3 + 4) * 12 * 0.5
    assert [trial.number for trial in load_run(tmp_path).trials()] == list(range(len(rig.calls)))


def test_a_rig_of_format_1_keeps_its_cycles_and_the_time_of_its_probes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = shutil.copytree(FORMAT_1 / "external", tmp_path / "run")
    old = load_run(folder)
    probes = torch.load(folder / "checkpoint.pt", weights_only=True)["probes"]
    assert old.result["tissue_seconds"] == 60 * old.result["tissue_minutes"] == 3 * 30 + probes * 0.5
    assert [trial.kind for trial in old.trials()] == ["stimulate"] * 3
    assert command(f"resume={folder}", "cycles=4", "trust=true") == 0
    trials = load_run(folder).trials()
    np.testing.assert_array_equal([trial.rates[0] for trial in trials[:3]], old.rates)
    stored = json.loads((folder / "result.json").read_text())
    assert trials[3].kind == "probe"
    assert stored["tissue_seconds"] == old.result["tissue_seconds"] + sum(t.duration for t in trials[3:])
    assert load_run(folder).result == stored


def test_a_spiking_run_of_format_1_is_timed_by_its_own_window(tmp_path):
    folder = shutil.copytree(FORMAT_1 / "finished", tmp_path / "run")
    about = json.loads((folder / "run.json").read_text())
    about["settings"] |= {"tissue": "spiking", "tissue.window": 4.0, "tissue.settling": 1.5}
    (folder / "run.json").write_text(json.dumps(about))
    probes = torch.load(folder / "checkpoint.pt", weights_only=True)["probes"]
    assert load_run(folder).result["tissue_seconds"] == 3 * 30 + probes * 5.5
