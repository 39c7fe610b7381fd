"""What earlier releases stored still opens, whole, and resumes. See tests/fixtures/README.md."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import rigs
import torch
import yaml
from harness import command
from served import client, serving

import stimtrain
from stimtrain import load_run
from stimtrain.files.export.command import main as export
from stimtrain.files.protocol import read_stimulation
from stimtrain.report.command import main as report

HERE = Path(__file__).parent
FIXTURES = HERE.parent / "fixtures"
SIMULATED = [
    *(f"1/{run}" for run in ("finished", "interrupted", "learn_rule", "after", "greedy", "paper")),
    *(f"2/{run}" for run in ("twin_finished", "twin_priming", "twin_interrupted", "tracking")),
    *(f"3/{run}" for run in ("finished", "interrupted", "after", "twin_interrupted", "repeated_rows")),
]
TWINS_ON_A_RIG = ["2/twin_external_finished", "2/twin_external_interrupted"]
REMOTE = ["2/remote", "3/remote"]
RUNS = [*SIMULATED, *TWINS_ON_A_RIG, *REMOTE, "1/external", "2/closed_loop"]
EXPORTED = ["1/external", *REMOTE]


@pytest.fixture
def folder(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(FIXTURES / f"format_{name}", tmp_path / "0")


def stored(name, file):
    with np.load(FIXTURES / f"format_{name}/{file}.npz") as arrays:
        return {key: array for key, array in arrays.items() if key != "format_version"}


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
        found = run.diagnostics[key.partition("/")[2]] if "/" in key else getattr(run, key, None)
        np.testing.assert_array_equal(run.network_arrays[key] if found is None else found, array, err_msg=key)
    for key, array in stored(name, "task").items():
        np.testing.assert_array_equal(run.task[key], array, err_msg=key)
    history = stored(name, "history")
    np.testing.assert_array_equal(run.snapshots, history["snapshots"])
    np.testing.assert_array_equal(np.transpose(run.scalars["cost/task"]), history["scalars/cost/task"])
    result = json.loads((folder / "result.json").read_text())
    if result.pop("format_version") == 1:
        del result["tissue_seconds"]  # which left out the probes
    elif name not in SIMULATED:
        assert sum(trial.duration for trial in run.trials()) == pytest.approx(result["tissue_seconds"])
    assert {key: run.result[key] for key in result} == result
    assert run.result.keys() >= stimtrain.Result("").summary().keys()
    if name in SIMULATED and "twin" not in name:
        np.testing.assert_array_equal(run.network.weights, run.weights)


@pytest.mark.parametrize("name", ["3/twin_interrupted"])
def test_a_stored_classification_predicts(folder):
    run = load_run(folder)
    assert set(run.predict(run.task["test_features"])) <= {"a", "b"}
    assert run.answers["before/votes"].shape == (200, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("1/finished", "1/interrupted", "1/external", "1/learn_rule"),
        *("2/twin_finished", "2/twin_external_interrupted"),
        *("3/after", "3/twin_interrupted", "3/remote"),
    ],
)
def test_a_run_is_reported(folder):
    report([str(folder)])
    assert load_run(folder).task["name"] in (folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "suffix"),
    [*((name, "csv") for name in RUNS), *((name, "nwb") for name in (*EXPORTED, "3/twin_interrupted"))],
)
def test_a_run_is_exported(name, folder, suffix):
    if suffix == "nwb":
        pytest.importorskip("pynwb")
    export([str(folder), "--to", f"protocol.{suffix}"])
    sent = stored(name, "protocol")["stimulation"]
    np.testing.assert_array_equal(read_stimulation(f"protocol.{suffix}"), sent)


@pytest.mark.parametrize("suffix", ["csv", "nwb"])
@pytest.mark.parametrize("name", EXPORTED)
def test_an_export_reads_back(name, suffix):
    if suffix == "nwb":
        pytest.importorskip("pynwb")
    sent = stored(name, "protocol")["stimulation"]
    np.testing.assert_array_equal(read_stimulation(FIXTURES / f"format_{name}.{suffix}"), sent)


@pytest.mark.slow
@pytest.mark.parametrize("name", SIMULATED)
def test_a_simulated_run_resumes_on_the_tissue_that_it_left(name, folder):
    old = load_run(folder)
    cycles = len(old.stimulation) + 2
    assert command(f"resume={folder}", f"cycles={cycles}") == 0
    new = load_run(folder)
    assert_goes_on(old, new, cycles)
    np.testing.assert_array_equal(new.scalars["cost/task"][0], range(cycles + 1))
    np.testing.assert_array_equal(new.initial_weights, old.initial_weights)
    # The last cycle's is taken again if the estimator surveys on resuming, since probes teach a culture.
    np.testing.assert_array_equal(new.snapshots[: len(old.snapshots) - 1], old.snapshots[:-1])
    assert_starts_from(old, new.weights)
    assert new.result["first_probes"] == old.result["first_probes"]
    if name != "2/twin_priming":  # it knew the weights, and must not have lost them
        error, earlier = (np.linalg.norm(run.estimate - run.weights) for run in (new, old))
        assert error < 1.5 * earlier + 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", ["3/interrupted"])
def test_a_run_with_cycles_of_15_seconds_keeps_its_pace_and_its_variables(folder):
    old = load_run(folder)
    for cycles in (len(old.stimulation) + 1, len(old.stimulation) + 2):  # the second resumes format 4
        assert command(f"resume={folder}", f"cycles={cycles}") == 0
    new, rule = load_run(folder), stimtrain.Structure(old.task["target"]).physics.rule
    start = new.network.with_weights(torch.tensor(new.initial_weights))
    np.testing.assert_allclose(stimtrain.roll_out(start, rule, torch.tensor(new.stimulation)), new.weights)
    assert new.settings["controller.variables"] == "auto"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["3/repeated_rows"])
def test_a_classification_keeps_rows_that_would_now_be_refused_or_split_otherwise(name, folder):
    assert command(f"resume={folder}", "cycles=3") == command(f"resume={folder}", "cycles=4") == 0
    for key, array in stored(name, "task").items():
        np.testing.assert_array_equal(load_run(folder).task[key], array, err_msg=key)
    later = ["task=association", f"task.file={FIXTURES}/format_3/finished/copied_inputs/task.file/pairs.csv"]
    later += ["task.copies=1", "task.input_channels=[6,7]", "controller=random", "report=false"]
    assert command(f"after={folder}", *later, "cycles=0", "hydra.run.dir=later") == 0
    assert command("resume=later", "cycles=1") == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["1/external"])
def test_a_users_rig_of_format_1_resumes_once_it_is_trusted(folder):
    old = load_run(folder)
    assert command(f"resume={folder}") == 2  # that release kept no note of whose run it is
    assert command(f"resume={folder}", "trust=true") == 0
    assert_goes_on(old, load_run(folder), 5)


@pytest.mark.slow
@pytest.mark.parametrize("name", TWINS_ON_A_RIG)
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
@pytest.mark.parametrize("name", REMOTE)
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
@pytest.mark.parametrize("name", ["2/closed_loop"])
def test_a_closed_loop_resumes_with_the_trial_that_was_open(folder):
    old, rig = load_run(folder), runpy.run_path(str(HERE / "examples/own_rig.py"))["Rig"](4)
    for stimulation in old.stimulation[:2]:
        rig.stimulate(stimulation)
    task = stimtrain.Structure(np.kron(np.eye(2), np.full((2, 2), 0.04)))
    options = {"controller": stimtrain.Lookahead(segments=4, steps=30), "cycles": 5, "report": False}
    with stimtrain.ClosedLoop(task, folder=folder, resume=True, **options) as loop:
        assert (loop.ask().number, loop.ask().kind) == (5, "stimulate")
        while trial := loop.ask():
            sent = trial.stimulation
            loop.tell(trial, rig.probe(sent) if trial.kind == "probe" else [rig.stimulate(*sent)])
    assert_goes_on(old, load_run(folder), 5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "task"),
    [
        ("1/finished", "task=and_gate"),
        ("2/twin_finished", "task=association task.file=0/copied_inputs/task.file/pairs.csv task.copies=2"),
        (
            "3/after",
            "task=association task.file=0/copied_inputs/task.file/more.csv task.input_channels=[8,9]",
        ),
    ],
)
def test_a_new_run_follows_a_stored_one(folder, task):
    assert command(f"after={folder}", *task.split(), "cycles=0", "report=false", "hydra.run.dir=later") == 0
    assert_starts_from(load_run(folder), load_run("later").initial_weights)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["1/finished"])
def test_a_sweep_goes_on_though_keys_and_defaults_have_changed_since(name, folder):
    overrides = yaml.safe_load((folder / "config.yaml").read_text())["overrides"]
    sweep = ["-m", *overrides, f"hydra.sweep.dir={folder.parent}"]
    assert command(*sweep) == 0
    np.testing.assert_array_equal(load_run(folder).stimulation, stored(name, "protocol")["stimulation"])
    assert command(*sweep, "controller.optimizer._target_=torch.optim.SGD") == 1
    assert "not torch.optim.SGD" in (folder / "refused.txt").read_text()


def test_a_seeded_culture_reads_what_it_did(monkeypatch):
    monkeypatch.syspath_prepend(FIXTURES)
    found = runpy.run_path(str(FIXTURES / "make_format_2.py"))["culture_readings"]()
    with np.load(FIXTURES / "format_2/culture.npz") as released:
        for key, array in released.items():
            np.testing.assert_allclose(found[key], array, rtol=1e-9, atol=1e-14, err_msg=key)
