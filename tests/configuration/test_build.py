"""From the command line to the built parts, with no training."""

import json

import numpy as np
import pytest
import torch
import yaml
from doubles import Dish, Grow, Regression
from harness import DISH, GROW, MATURE, command
from hydra import compose, initialize_config_module
from served import client, serving

from stimtrain import Association, InputError, Noise, load_run
from stimtrain.configuration.build import build_setup
from stimtrain.configuration.overrides import to_run_config
from stimtrain.runs.run_folder import RunFolder
from stimtrain.tissue.culture import Culture


class OnElectrodes(Grow):
    def __init__(self, n_neurons=None, n_electrodes=None):
        super().__init__(n_neurons)
        self.inputs = 0.1 * torch.eye(n_electrodes, dtype=torch.float64)[:2]


class Array(Dish):
    n_electrodes = 3


class OnArrays(Regression):
    fits_tissue = True

    def __init__(self, **_):
        super().__init__()


ANY_RIG = f"estimator._target_={__name__}.OnArrays"
OWN_TASK = f"task=ring ~task.goal ~task.amplitude task._target_={__name__}.OnElectrodes"
ARRAY = f"electrodes=mea {OWN_TASK} tissue=external tissue._target_={__name__}.Array"


def built(arguments):
    overrides = arguments.split()
    with initialize_config_module("stimtrain.conf", version_base="1.3"):
        config = compose("config", overrides, return_hydra_config=True)
    return build_setup(to_run_config(config, config.hydra.runtime.choices, overrides))


@pytest.mark.parametrize(
    "arguments", [ARRAY, f"electrodes=mea {OWN_TASK} electrodes.count=3 tissue=remote tissue.n_neurons=6"]
)
def test_an_arrays_size_reaches_the_electrodes_and_the_task(arguments):
    setup = built(f"{arguments} {ANY_RIG}")
    assert (setup.electrodes.count, setup.electrodes.low, setup.task.n_neurons) == (3, 0, 6)
    assert setup.task.inputs.shape == (2, 3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (f"{ARRAY} electrodes.count=4", "count is 4, but Array.n_electrodes is 3"),
        (f"{ARRAY} electrodes.count=0", "electrodes.count must be a whole number"),
        (f"{ARRAY} tissue._target_=doubles.Dish", "give Dish an attribute n_electrodes"),
        (f"electrodes=mea {OWN_TASK}", "add electrodes.count=E"),
        (f"electrodes=mea {OWN_TASK} electrodes.count=3", "tissue=rate is stimulated neuron by neuron"),
        ("electrodes=mea electrodes.count=3 task=ring", "task=ring is defined on single neurons"),
        (f"electrodes=mea {OWN_TASK} electrodes.count=3 wiring=cells.csv", "wiring puts a task's inputs on"),
    ],
)
def test_what_cannot_work_on_an_array_is_refused_by_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        built(arguments)


def test_a_key_that_an_own_class_does_not_take_is_refused_with_the_way_to_remove_it():
    with pytest.raises(InputError, match=r"takes no key probes.*~estimator\.probes"):
        built("estimator=twin estimator._target_=doubles.Regression")
    assert (
        type(built("estimator=twin estimator._target_=doubles.Regression ~estimator.probes").estimator)
        is Regression
    )


@pytest.mark.parametrize("task", ["task=digits", "task=ring n_neurons=40"])
def test_keys_of_the_physics_change_only_what_they_name(task):
    keys = ["stimulation_range=[-0.1,0.3]", "activation.softness=0.01", "rule.gain=7"]
    own, setup = built(task).task.physics, built(" +task.physics.".join([task, *keys]))
    physics = setup.task.physics
    assert (setup.electrodes.low, setup.electrodes.high, setup.rule.gain) == (-0.1, 0.3, 7)
    assert (physics.activation.softness, physics.activation.saturation) == (0.01, own.activation.saturation)
    assert (physics.connection_probability, setup.rule.bound) == (own.connection_probability, own.rule.bound)


def test_the_connection_probability_reaches_the_tissue():
    setup = built("+task.physics.connection_probability=[0.1,0.3]")
    exists, signs = setup.tissue.true_weights() != 0, setup.task.signs().numpy()
    assert [exists[:, signs == sign].mean() for sign in (1, -1)] == pytest.approx([0.1, 0.3], abs=0.04)
    with pytest.raises(InputError, match="no key colour"):
        built("+task.physics.colour=1")


def test_a_run_that_lacks_later_keys_resumes_and_serves_after(tmp_path):
    assert command(*GROW, "cycles=1", f"hydra.run.dir={tmp_path / 'a'}") == 0
    file = tmp_path / "a/config.yaml"
    stored = yaml.safe_load(file.read_text())
    del stored["config"]["noise"]["missing"], stored["config"]["limits"], stored["config"]["mismatch"]
    file.write_text(yaml.safe_dump(stored))
    later = [f"after={file.parent}", "mismatch=0", "cycles=1", f"hydra.run.dir={tmp_path / 'b'}"]
    assert command(*GROW, *later, "trust=true") == 0
    assert command(f"resume={file.parent}", "noise.missing=true") == 2
    assert command(f"resume={file.parent}", "noise.missing=false", "cycles=2") == 0
    assert load_run(file.parent).result["cycles"] == 2


@pytest.mark.parametrize("tissue", [[], DISH])
def test_a_later_run_measures_a_rise_at_rest_from_the_first_runs_baseline(tmp_path, tissue):
    first, later = RunFolder(tmp_path / "first"), RunFolder(tmp_path / "later")
    assert command(*GROW, *tissue, "cycles=1", f"hydra.run.dir={first.path}") == 0
    baseline = torch.linspace(0.01, 0.02, 6, dtype=torch.float64)
    first.write_state(first.read_state() | {"resting_rates": baseline})
    assert command(*GROW, f"after={first.path}", "cycles=1", f"hydra.run.dir={later.path}") == 0
    torch.testing.assert_close(later.read_state()["resting_rates"], baseline)


def test_a_simulated_array_is_laid_out_for_the_task():
    setup = built(f"tissue=mature electrodes=mea electrodes.count=32 task.input_channels=[20-31] {ANY_RIG}")
    reach, outputs = setup.tissue.true_reach(), setup.task.output_channels
    assert reach.shape == (100, 32) and reach[:, 20:].any(0).all()
    assert reach[outputs, :20].any(1).all() and not reach[outputs, 20:].any()


def test_a_culture_that_rewires_is_checked_as_it_is_wired():
    with pytest.raises(InputError, match="out of reach"):
        built("tissue=culture tissue.density=0.01")
    with pytest.raises(InputError, match=r"add tissue.density=1 tissue.shuffled=false"):
        built("tissue=mature wiring=cells.csv")


@pytest.mark.slow
def test_an_array_with_gaps_is_served_over_http(tmp_path):
    (tmp_path / "pairs.csv").write_text("in0,in1,out0,out1\n1,0,1,0\n0,1,0,1\n")
    task, noise = (
        Association(np.eye(2), np.eye(2), copies=1, n_neurons=16, n_electrodes=6),
        Noise(missing=True),
    )
    layout = {"n_electrodes": 6, "task_electrodes": [0, 1], "task_cells": task.output_channels}
    culture = Culture(task.naive_network(100), task.physics.rule, noise=noise, hidden=0, **layout, **MATURE)
    rig = "tissue=remote tissue.n_neurons=16 electrodes=mea electrodes.count=6 noise.missing=true"
    run = "task=association task.copies=1 estimator=twin noise.counting=true cycles=0 report=false"
    folder, program = tmp_path / "run", client()
    with serving(
        folder, *rig.split(), *run.split(), f"task.file={tmp_path}/pairs.csv", f"hydra.run.dir={folder}"
    ):
        address = json.loads((folder / "rig.json").read_bytes())
        while (trial := program.request(address, "/trial"))["status"] != "done":
            if trial["status"] == "trial":
                rates = culture.probe(np.array(trial["stimulation"]))
                answer = {"rates": np.where(np.isnan(rates), None, rates).tolist()}
                program.request(address, f"/trial/{trial['id']}", answer)
    first = load_run(folder).trials()[1]  # after the blank probes
    assert (first.stimulation.shape[1], first.rates.shape[1]) == (6, 16)
    assert min(trial.stimulation.min() for trial in load_run(folder).trials()) == 0
    assert np.isnan(first.rates).any()
