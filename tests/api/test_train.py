import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from doubles import Dish, Drive, Grow, Regression, simulated
from harness import assert_same_run, curves, events, grow

import stimtrain
from stimtrain import InputError, Noise, TissueError, load_run
from stimtrain.rig.runaway import REPEATS
from stimtrain.runs.run_folder import RunFolder


def test_stops_once_learned_and_stores_nothing_without_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = grow()
    assert result.success
    assert 0 < result.separated_at < result.learned_at == result.cycles < Grow.cycles
    assert result.separated_at == np.argmax(result.scalars["metrics/margin"][1] > 0.001)
    assert result.scalars["cost/task"][0].tolist() == list(range(result.cycles + 1))
    assert (result.judged_on, result.first_probes) == ("true weights", REPEATS + 12)  # blank ones first
    assert 12 <= result.probes_per_cycle < 13
    assert not list(tmp_path.iterdir())


def test_a_margin_that_no_recording_could_show_is_no_separation(monkeypatch):
    assess = Grow.assess
    monkeypatch.setattr(Grow, "assess", lambda *given: replace(assess(*given), metrics={"margin": 2e-6}))
    result = grow(cycles=2)
    assert (result.metrics["margin"], result.separated_at) == (2e-6, None)


def test_can_spend_the_whole_budget():
    result = grow(stop_when_learned=False, cycles=22)
    assert (result.cycles, result.learned_at) == (22, grow().cycles)


def test_the_seed_decides_the_run(tmp_path):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        grow(seed=seed, folder=tmp_path / name)
    assert_same_run(tmp_path / "a", tmp_path / "b")
    assert not np.array_equal(
        load_run(tmp_path / "a").stimulation[0], load_run(tmp_path / "c").stimulation[0]
    )


def test_a_stored_protocol_replays_to_the_same_weights(tmp_path):
    options = {"mismatch": 0.2, "noise": Noise(1e-5, 1e-5, 1e-5)}
    grow(simulated(Grow(), **options), folder=tmp_path)
    run, fresh = load_run(tmp_path), simulated(Grow(), **options)
    np.testing.assert_array_equal(run.initial_weights, fresh.true_weights())
    np.testing.assert_array_equal([fresh.stimulate(stimulus) for stimulus in run.stimulation], run.rates)
    np.testing.assert_array_equal(run.weights, fresh.true_weights())


def test_upkeep_holds_beyond_the_budget():
    learned = grow().cycles
    result = grow(cycles=learned, upkeep=6)
    assert (result.cycles, result.upkeep_cycles, result.learned_lost_at) == (learned + 6, 6, None)
    assert result.upkeep_mean_stimulation == np.abs(result.stimulation[learned:]).mean()
    assert result.stimulation[learned:].max() <= 0.15 < result.stimulation[:learned].min()


def test_rest_records_when_the_task_is_lost():
    result = grow(upkeep=300, upkeep_stimulation=False)
    margin = result.scalars["metrics/margin"][1][result.learned_at :]
    assert not result.success
    assert not result.stimulation[result.learned_at :].any()
    assert result.learned_lost_at == result.learned_at + np.argmax(margin <= 0.005) > result.learned_at
    assert result.separated_lost_at == result.learned_at + np.argmax(margin <= 0) > result.learned_lost_at


def test_no_upkeep_of_what_was_not_learned():
    result = grow(cycles=2, upkeep=5)
    assert (result.success, result.cycles, result.learned_at, result.upkeep_cycles) == (False, 2, None, 0)


def test_bad_arguments_are_named_together():
    dish = Dish(7)
    with pytest.raises(InputError) as refusal:
        grow(dish, cycles=-1, seed=0.5, device="cuda:99")
    for cause in ("cycles must", "seed must", "needs a GPU", "7 for the tissue"):
        refusal.match(cause)
    assert not dish.received


def test_tensorboard_gets_curves_histograms_images_and_settings(tmp_path):
    task = stimtrain.digits(40)
    stimtrain.train(
        task,
        simulated(task),
        controller=Drive(),
        estimator=Regression(),
        cycles=7,
        folder=tmp_path,
        report=False,
    )
    tags = {tag for tag, _, _ in events(tmp_path)}
    assert {"cost/regularization", "estimate/error", "dynamics/relaxation_time", "learning/cosine"} <= tags
    assert {"weights/excitatory", "weights/matrix", "outputs", "_hparams_/session_start_info"} <= tags
    run = load_run(tmp_path)
    costs = [(step, value) for tag, step, value in curves(tmp_path) if tag == "cost/task"]
    np.testing.assert_allclose(costs, np.column_stack(run.scalars["cost/task"]), rtol=1e-6)
    assert run.result["metrics"] == pytest.approx(task.assess(torch.as_tensor(run.weights)).metrics)
    assert run.responses.shape == (8, 4, 15)


def test_never_writes_into_another_runs_folder(tmp_path):
    grow(cycles=2, folder=tmp_path)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(InputError, match="already holds a run"):
        grow(folder=tmp_path)
    with pytest.raises(InputError, match="seed=0, not 1"):
        grow(folder=tmp_path, resume=True, seed=1)
    with RunFolder(tmp_path).claim(resume=True), pytest.raises(InputError, match="in use"):
        grow(folder=tmp_path, resume=True)
    assert before == {file: file.read_bytes() for file in tmp_path.iterdir()}


def test_a_larger_budget_extends_a_finished_run(tmp_path):
    grow(folder=tmp_path / "whole")
    assert not grow(cycles=7, folder=tmp_path / "parts").success
    assert grow(folder=tmp_path / "parts", resume=True).success
    assert_same_run(tmp_path / "whole", tmp_path / "parts")


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("raise", "raised OSError: the laser is off"),
        ("nan", "NaN"),
        ("shape", r"shape \(5,\); expected \(6,\)"),
        ("none", "returned NoneType"),
        ("text", "returned str"),
        ("probe", r"probe\(\) raised"),
    ],
)
def test_a_rig_fault_stops_the_run_and_loses_nothing(tmp_path, fault, message):
    dish = Dish(fault=fault)
    with pytest.raises(TissueError, match=f"at cycle 3.*{message}"):
        grow(dish, folder=tmp_path)
    assert json.loads((tmp_path / "result.json").read_text())["status"] == "failed"
    assert "Traceback" in (tmp_path / "error.txt").read_text()
    assert np.isnan(load_run(tmp_path).rates).any(1).tolist() == [False, False, fault != "probe"]
    dish.fault = None
    result = grow(dish, folder=tmp_path, resume=True)
    assert (result.success, result.judged_on, result.weights) == (True, "probes", None)
    np.testing.assert_array_equal(load_run(tmp_path).stimulation, dish.received)


def test_each_stimulus_is_on_disk_before_it_is_sent(tmp_path):
    class Checking(Dish):
        def stimulate(self, stimulation):
            np.testing.assert_array_equal(load_run(tmp_path).stimulation, [*self.received, stimulation])
            assert len(np.load(tmp_path / "protocol.npz")["stimulation"]) == len(self.received)
            return super().stimulate(stimulation)

    assert grow(Checking(), cycles=4, folder=tmp_path).cycles == 4


def test_a_finished_run_on_living_tissue_is_not_touched_again(tmp_path):
    first = grow(Dish(), folder=tmp_path)
    assert grow(Dish(fault="probe", fault_at=0), folder=tmp_path, resume=True).summary() == first.summary()


def test_a_stimulus_that_is_not_finite_is_never_sent():
    class Diverged(Drive):
        def plan(self, *arguments):
            return super().plan(*arguments) * np.nan

    dish = Dish()
    with pytest.raises(FloatingPointError):
        grow(dish, Diverged())
    assert not dish.received


def test_the_public_names_resolve_and_load_torch_only_when_used():
    assert {"Assessment", "PolynomialRule", "plot", "roll_out"} < set(stimtrain.__all__)
    assert all(getattr(stimtrain, name).__name__.endswith(name) for name in stimtrain.__all__)
    code = "import sys, stimtrain.cli; sys.exit('torch' in sys.modules)"
    assert subprocess.call([sys.executable, "-c", code]) == 0
