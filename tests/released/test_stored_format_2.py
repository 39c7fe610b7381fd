"""What the second release stored, in format 2, still opens, whole. See tests/fixtures/README.md."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import rigs
from harness import command
from served import client, serving

import stimtrain
from stimtrain import load_run
from stimtrain.control.lookahead import Lookahead
from stimtrain.files.export.command import main as export
from stimtrain.files.protocol import read_stimulation
from stimtrain.report.command import main as report

HERE = Path(__file__).parent
FORMAT_2 = HERE.parent / "fixtures/format_2"
SIMULATED = ["twin_finished", "twin_priming", "twin_interrupted", "tracking"]
EXTERNAL = ["twin_external_finished", "twin_external_interrupted"]
RUNS = [*SIMULATED, *EXTERNAL, "remote", "closed_loop"]


@pytest.fixture
def folder(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(FORMAT_2 / name, tmp_path / name)


def stored(run, file):
    with np.load(FORMAT_2 / run / f"{file}.npz") as arrays:
        return {name: array for name, array in arrays.items() if name != "format_version"}


def assert_starts_from(old, weights):
    """Probes teach a culture, so it is only nearer to where `old` left it than to where that began."""
    assert np.linalg.norm(weights - old.weights) < np.linalg.norm(weights - old.initial_weights)


def assert_goes_on(old, new, cycles):
    assert (new.result["status"], len(new.stimulation)) == ("finished", cycles)
    np.testing.assert_array_equal(new.stimulation[: len(old.stimulation)], old.stimulation)
    answered = np.isfinite(old.rates).all(1)
    np.testing.assert_array_equal(new.rates[: len(old.rates)][answered], old.rates[answered])
    assert np.isfinite(new.rates).all()
    assert new.result["tissue_seconds"] > old.result["tissue_seconds"]


@pytest.mark.parametrize("name", RUNS)
def test_a_run_loads_whole(name, folder):
    run = load_run(folder)
    for key, array in (stored(name, "protocol") | stored(name, "network")).items():
        found = run.diagnostics[key.partition("/")[2]] if "/" in key else getattr(run, key)
        np.testing.assert_array_equal(found, array, err_msg=key)
    history = stored(name, "history")
    np.testing.assert_array_equal(run.snapshots, history["snapshots"])
    np.testing.assert_array_equal(np.transpose(run.scalars["cost/task"]), history["scalars/cost/task"])
    result = json.loads((FORMAT_2 / name / "result.json").read_text())
    del result["format_version"]
    assert {key: run.result[key] for key in result} == result
    if name not in SIMULATED:
        seconds = sum(trial.seconds * len(trial.stimulation) for trial in run.trials())
        assert seconds == pytest.approx(result["tissue_seconds"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["twin_finished", "twin_external_interrupted", "remote"])
def test_a_run_is_reported(folder):
    report([str(folder)])
    assert load_run(folder).task["name"] in (folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "suffix"), [*((name, "csv") for name in RUNS), (EXTERNAL[0], "nwb"), ("remote", "nwb")]
)
def test_a_run_is_exported(name, folder, suffix):
    if suffix == "nwb":
        pytest.importorskip("pynwb")
    export([str(folder), "--to", f"protocol.{suffix}"])
    sent = stored(name, "protocol")["stimulation"]
    np.testing.assert_array_equal(read_stimulation(f"protocol.{suffix}"), sent)


@pytest.mark.parametrize("suffix", ["csv", "nwb"])
def test_an_export_reads_back(suffix):
    if suffix == "nwb":
        pytest.importorskip("pynwb")
    sent = stored("remote", "protocol")["stimulation"]
    np.testing.assert_array_equal(read_stimulation(FORMAT_2 / f"remote.{suffix}"), sent)


@pytest.mark.slow
@pytest.mark.parametrize("name", SIMULATED)
def test_a_simulated_run_resumes_on_the_tissue_that_it_left(folder):
    old = load_run(folder)
    cycles = len(old.stimulation) + 2
    assert command(f"resume={folder}", f"cycles={cycles}") == 0
    new = load_run(folder)
    assert_goes_on(old, new, cycles)
    np.testing.assert_array_equal(new.initial_weights, old.initial_weights)
    # The last cycle's is taken again if the estimator surveys on resuming, since probes teach a culture.
    np.testing.assert_array_equal(new.snapshots[: len(old.snapshots) - 1], old.snapshots[:-1])
    assert_starts_from(old, new.weights)
    if "survey" in old.result["minutes_by_phase"]:  # it knew the weights, and must not have lost them
        error, earlier = (np.linalg.norm(run.estimate - run.weights) for run in (new, old))
        assert error < 1.5 * earlier + 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", EXTERNAL)
def test_a_twin_on_a_rig_resumes_from_its_journal(folder, monkeypatch):
    old = load_run(folder)
    trials, cycles = list(old.trials()), len(old.stimulation) + 2
    monkeypatch.setattr(rigs.Dish, "received", old.stimulation)
    assert command(f"resume={folder}", f"cycles={cycles}", "trust=true") == 0
    new = load_run(folder)
    assert_goes_on(old, new, cycles)
    for before, after in zip(trials, list(new.trials())[: len(trials)], strict=True):
        np.testing.assert_array_equal(after.stimulation, before.stimulation)
        np.testing.assert_array_equal(after.rates, before.rates)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["remote"])
def test_a_remote_run_resumes_with_the_trial_that_was_open(folder, capsys):
    old, rig = load_run(folder), client()
    for stimulation in old.stimulation[:2]:
        rig.stand_in("stimulate", list(500 * stimulation))
    with serving(folder, f"resume={folder}"):
        assert rig.run(folder / "rig.json") is False
    assert [line for line in capsys.readouterr().out.splitlines() if line.startswith("trial")][:1] == [
        "trial 5: stimulate"
    ]
    assert_goes_on(old, load_run(folder), 5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["closed_loop"])
def test_a_closed_loop_resumes_with_the_trial_that_was_open(folder):
    old, rig = load_run(folder), runpy.run_path(str(HERE / "examples/own_rig.py"))["Rig"](4)
    for stimulation in old.stimulation[:2]:
        rig.stimulate(stimulation)
    task = stimtrain.Structure(np.kron(np.eye(2), np.full((2, 2), 0.04)))
    options = {"controller": Lookahead(segments=4, steps=30, search_rounds=1), "cycles": 5, "report": False}
    with stimtrain.ClosedLoop(task, folder=folder, resume=True, **options) as loop:
        assert (loop.ask().number, loop.ask().kind) == (5, "stimulate")
        while trial := loop.ask():
            sent = trial.stimulation
            loop.tell(trial, rig.probe(sent) if trial.kind == "probe" else [rig.stimulate(*sent)])
    assert_goes_on(old, load_run(folder), 5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["twin_finished"])
def test_a_new_run_follows_a_stored_culture(folder):
    task = ["task=association", f"task.file={folder}/copied_inputs/task.file/pairs.csv", "task.copies=2"]
    assert command(f"after={folder}", *task, "cycles=0", "report=false", "hydra.run.dir=later") == 0
    assert_starts_from(load_run(folder), load_run("later").initial_weights)


def test_a_seeded_culture_reads_what_it_did(monkeypatch):
    monkeypatch.syspath_prepend(FORMAT_2.parent)
    found = runpy.run_path(str(FORMAT_2.parent / "make_format_2.py"))["culture_readings"]()
    with np.load(FORMAT_2 / "culture.npz") as released:
        for key, array in released.items():
            np.testing.assert_allclose(found[key], array, rtol=1e-9, atol=1e-14, err_msg=key)
