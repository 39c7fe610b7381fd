"""What a run reports of the trained tissue."""

import numpy as np
import pytest
import torch
from doubles import Drive, Grow, Regression, Rig, simulated
from harness import grow

from stimtrain import Association, InputError, train
from stimtrain.estimation.twin import TwinEstimator
from stimtrain.model.activation import Activation
from stimtrain.model.network import Network
from stimtrain.model.rules import HebbianRule
from stimtrain.tissue.culture import Culture
from stimtrain.tissue.rate import RateTissue
from stimtrain.training.scoring.scores import FEW_INPUTS
from stimtrain.training.trained import estimate_arrays, trained_network


def test_the_logged_cost_on_a_culture_is_that_of_its_true_responses():
    task = Association(np.eye(2), np.eye(2), copies=2, n_neurons=16, loss="squared_error")
    tissue = Culture(
        task.naive_network(0), task.physics.rule, task_cells=task.input_output_neurons(), hidden=4
    )
    result = train(task, tissue, controller=Drive(), estimator=TwinEstimator(), cycles=0)
    outputs = tissue.true_responses(task.inputs.numpy())[:, task.outputs]
    assert result.scalars["cost/task"][1][-1] == pytest.approx(
        25 * np.square(outputs - 0.04 * np.eye(2)).sum()
    )
    assert result.network.reach is not None


def minutes_at_rest(tissue, task):
    for cycle in range(120):
        tissue.stimulate(np.zeros(task.n_neurons))
        if not task.is_learned(torch.as_tensor(tissue.true_weights())):
            return cycle / 2
    return 60


def test_a_simulator_says_how_long_its_task_lasts_and_is_left_as_it_was():
    tissue = simulated(Grow())
    result = grow(tissue)
    np.testing.assert_array_equal(tissue.true_weights(), result.weights)
    np.testing.assert_array_equal(
        result.weights, grow(Rig(twin := simulated(Grow()))) and twin.true_weights()
    )
    assert 0 < result.lasts_at_rest_minutes == minutes_at_rest(tissue, Grow()) < 60
    assert result.lasts_in_use_minutes is None  # it has no inputs


def test_a_task_that_is_slow_to_assess_is_still_checked_all_through_the_rest_that_it_must_last():
    class Lapsing(Grow):
        def is_learned(self, weights):
            return not torch.allclose(weights, lapse, rtol=0, atol=1e-12)

    task, resting = Lapsing(), simulated(Grow())
    task.inputs, task.lasts = torch.zeros(FEW_INPUTS + 1, 6, dtype=torch.float64), 20
    for _ in range(33):
        resting.stimulate(np.zeros(6))
    lapse = torch.as_tensor(resting.true_weights())
    result = train(task, simulated(task), controller=Drive(), estimator=Regression(), cycles=0)
    assert (result.success, result.lasts_at_rest_minutes) == (False, 16)


def test_in_use_the_inputs_are_held_in_turn():
    task = Grow()
    task.inputs = torch.full((2, 6), 0.2, dtype=torch.float64)
    result = train(task, simulated(task), controller=Drive(), estimator=Regression())
    assert result.lasts_at_rest_minutes < result.lasts_in_use_minutes == 60


def test_a_task_that_must_last_is_learned_only_once_that_is_forecast():
    task, soon = Grow(), grow()
    task.lasts = soon.lasts_at_rest_minutes + 10
    rig = Rig(simulated(task))
    result = train(task, rig, controller=Drive(), estimator=Regression())
    assert result.success
    assert result.learned_at > soon.learned_at
    assert minutes_at_rest(rig.tissue, task) >= task.lasts
    short = train(task, simulated(task), controller=Drive(), estimator=Regression(), cycles=soon.cycles)
    assert not short.success
    assert "not forecast to last" in short.reason


def test_a_tissue_that_will_ignite_at_rest_is_warned_of(caplog):
    task, weights = Grow(), torch.full((6, 6), 0.01, dtype=torch.float64)
    rule = HebbianRule(theta=-2.0, theta0=0.0, beta1=0.0, bound=None)  # which grows even at rest

    def tissue():
        return RateTissue(Network(weights * (task.signs() > 0), weights.sign(), task.signs()), rule)

    rule.gain *= 4
    result = train(task, tissue(), controller=Drive(), estimator=Regression(), rule=rule, cycles=0)
    resting = tissue()
    cycles = next(k for k in range(120) if resting.stimulate(np.zeros(6)).max() > 0.5)
    assert result.ignites_in_minutes == pytest.approx(cycles / 2, abs=12)
    assert "forecast to ignite" in caplog.text
    assert grow().ignites_in_minutes is None


def test_the_result_holds_the_true_network_of_a_rate_simulator_and_else_the_estimate():
    tissue, stimuli = simulated(Grow()), np.random.default_rng(0).uniform(0, 0.2, (3, 6))
    result = grow(tissue)
    np.testing.assert_allclose(result.network(torch.tensor(stimuli)), tissue.probe(stimuli), atol=1e-10)
    hidden = grow(Rig(simulated(Grow())))
    np.testing.assert_array_equal(hidden.network.weights, hidden.estimate)
    with pytest.raises(InputError, match="only a classification"):
        result.predict([[1.0]])


def test_a_calibrated_estimate_is_rebuilt_from_its_arrays():
    naive, draw = Grow().naive_network(), torch.Generator().manual_seed(0)
    softness, saturation, bias, *reach = torch.rand(7, 6, generator=draw, dtype=torch.float64) + 0.5
    curve = Activation(softness / 250, saturation)
    network = Network(naive.weights, naive.mask, naive.signs, curve, torch.stack(reach, 1), bias / 50)
    stimuli = 0.05 * torch.rand(3, 4, generator=draw, dtype=torch.float64)
    rebuilt = trained_network(estimate_arrays(network), Activation())
    assert torch.equal(rebuilt(stimuli), network(stimuli))
