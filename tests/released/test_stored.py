"""What the first release stored, in format 1, still opens, whole. See tests/fixtures/README.md."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from harness import command

from stimtrain import load_run
from stimtrain.files.export.command import main as export
from stimtrain.files.protocol import read_stimulation
from stimtrain.report.command import main as report

FORMAT_1 = Path(__file__).parents[1] / "fixtures/format_1"
RUNS = ["finished", "interrupted", "external", "learn_rule", "after", "greedy", "paper"]


@pytest.fixture(params=RUNS)
def folder(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(FORMAT_1 / request.param, tmp_path / request.param)


def stored(run, file):
    with np.load(FORMAT_1 / run / f"{file}.npz") as arrays:
        return {name: array for name, array in arrays.items() if name != "format_version"}


def test_a_run_loads_whole(folder):
    run = load_run(folder)
    for name, array in (stored(folder.name, "protocol") | stored(folder.name, "network")).items():
        np.testing.assert_array_equal(getattr(run, name), array, err_msg=name)
    history = stored(folder.name, "history")
    np.testing.assert_array_equal(run.snapshots, history["snapshots"])
    np.testing.assert_array_equal(np.transpose(run.scalars["cost/task"]), history["scalars/cost/task"])
    result = json.loads((FORMAT_1 / folder.name / "result.json").read_text())
    del result["format_version"], result["tissue_seconds"]  # which left out the probes
    assert {key: run.result[key] for key in result} == result
    assert (run.result["reason"], run.result["test"], run.result["lost_channels"]) == (None, None, [])
    assert run.stimulation.shape == (3, run.settings["n_neurons"])


@pytest.mark.slow
def test_a_run_is_reported(folder):
    report([str(folder)])
    assert load_run(folder).task["name"] in (folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("suffix", ["csv", "nwb"])
def test_a_run_is_exported(folder, suffix):
    if suffix == "nwb":
        pytest.importorskip("pynwb")
    export([str(folder), "--to", f"protocol.{suffix}"])
    sent = stored(folder.name, "protocol")["stimulation"]
    np.testing.assert_array_equal(read_stimulation(f"protocol.{suffix}"), sent)


@pytest.mark.parametrize("suffix", ["csv", "nwb"])
def test_an_export_reads_back(suffix):
    if suffix == "nwb":
        pytest.importorskip("pynwb")
    sent = stored("external", "protocol")["stimulation"]
    np.testing.assert_array_equal(read_stimulation(FORMAT_1 / f"external.{suffix}"), sent)


@pytest.mark.slow
def test_a_run_resumes(folder):
    old = load_run(folder)
    more = [] if old.result["status"] == "interrupted" else ["cycles=5"]
    if (
        old.weights is None
    ):  # its rig is the user's own class, and that release kept no note of whose run it is
        assert command(f"resume={folder}", *more) == 2
        more.append("trust=true")
    assert command(f"resume={folder}", *more) == 0
    new = load_run(folder)
    assert (new.result["status"], len(new.stimulation)) == ("finished", 5)
    np.testing.assert_array_equal(new.stimulation[:3], old.stimulation)
    np.testing.assert_array_equal(new.rates[:3], old.rates)
    np.testing.assert_array_equal(new.scalars["cost/task"][0], range(6))
    if old.weights is not None:  # a simulator goes on from its checkpoint, with no new survey
        assert new.result["first_probes"] == old.result["first_probes"]
        np.testing.assert_array_equal(new.initial_weights, old.initial_weights)
        np.testing.assert_array_equal(new.snapshots[:4], old.snapshots)
        np.testing.assert_allclose(new.estimate, new.weights, atol=2e-3)


@pytest.mark.slow
def test_a_new_run_follows_a_stored_one(tmp_path):
    earlier = shutil.copytree(FORMAT_1 / "finished", tmp_path / "earlier")
    overrides = ["task=and_gate", "cycles=1", "controller.steps=5", "report=false"]
    assert command(f"after={earlier}", *overrides, f"hydra.run.dir={tmp_path / 'later'}") == 0
    np.testing.assert_array_equal(load_run(tmp_path / "later").initial_weights, load_run(earlier).weights)


@pytest.mark.slow
def test_a_sweep_goes_on_though_keys_have_been_added_since(tmp_path):
    job = shutil.copytree(FORMAT_1 / "finished", tmp_path / "0")
    overrides = yaml.safe_load((job / "config.yaml").read_text())["overrides"]
    sweep = ["-m", *overrides, f"hydra.sweep.dir={tmp_path}"]
    assert command(*sweep) == 0
    np.testing.assert_array_equal(load_run(job).stimulation, stored("finished", "protocol")["stimulation"])
    assert command(*sweep, "controller.optimizer._target_=torch.optim.SGD") == 1
    assert "not torch.optim.SGD" in (job / "refused.txt").read_text()
