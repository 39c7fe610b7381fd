import numpy as np
import pytest
import torch
from doubles import Drive, Grow, Rig, simulated

from stimtrain import Association, Noise, RateTissue, Structure, train
from stimtrain.estimation.tracking import TrackingEstimator
from stimtrain.model.network import Network

PAIRS = Association([[1, 0], [0, 1]], [[1, 0], [0, 1]], copies=2, n_neurons=20)
INPUTS, OUTPUT, INNER = (0, 1), 4, 11


def run(task=PAIRS, cycles=12, expected=None, **faults):
    rig, estimator = Rig(simulated(task), **faults), TrackingEstimator()
    result = train(task, rig, controller=Drive(), estimator=estimator, cycles=cycles, noise=expected)
    return result, rig, estimator


@pytest.mark.parametrize("reading", [0.0, 0.3])
@pytest.mark.parametrize("since", [0, 3])
def test_a_constant_channel_is_named_and_the_run_goes_on_without_it(caplog, reading, since):
    result, rig, _ = run(stuck={INNER: reading}, stuck_from=since)
    assert result.lost_channels == [f"channel 11 reads a constant {reading:g}"]
    assert "channel 11" in caplog.text
    assert result.cycles == 12
    others = np.arange(20) != INNER
    assert result.stimulation[-1, INNER] == -0.2
    assert result.stimulation[-1, others].min() > 0.1
    assert np.abs(result.estimate - rig.tissue.true_weights())[others][:, others].max() < 1e-3


def test_a_stuck_channel_is_found_under_noise_and_no_healthy_one_is():
    result, *_ = run(expected=Noise(recording=0.002), stuck={INNER: 0.3}, noise=0.002)
    assert [line.split()[1] for line in result.lost_channels] == ["11"]


@pytest.mark.parametrize(
    ("task", "stuck", "stops"),
    [
        (PAIRS, INPUTS[:1], False),
        (PAIRS, INPUTS, True),
        (PAIRS, [OUTPUT], True),
        (Structure(0.04 * np.eye(6)), [2], True),
    ],
)
def test_a_run_stops_early_only_if_the_task_needs_the_channel(task, stuck, stops):
    result, *_ = run(task, cycles=2, stuck=dict.fromkeys(stuck, 0.3))
    assert result.cycles == (0 if stops else 2)
    assert not result.success
    assert (f"channel {stuck[0]} reads a constant 0.3" in result.reason) == stops


def test_a_neuron_that_the_network_silences_is_not_taken_for_dead():
    task, weights = Grow(10), torch.zeros(10, 10, dtype=torch.float64)
    weights[0, 8:] = -5.0
    tissue = RateTissue(Network(weights, weights != 0, task.signs()), task.physics.rule)
    result = train(task, Rig(tissue), controller=Drive(), cycles=3)
    assert result.first_probes > 30  # so it was suspected, and tested
    assert result.lost_channels == []


@pytest.mark.slow
def test_an_association_is_learned_with_an_inner_channel_stuck():
    task = Association([[1, 0], [0, 1]], [[1, 0], [0, 1]])
    rig = Rig(simulated(task), stuck={task.outputs.stop + 1: 0.3})
    result = train(task, rig, cycles=600)
    assert len(result.lost_channels) == 1
    assert result.success
    assert rig.truly_learned(task)
