import numpy as np
import pytest
import torch
from planning import ASSEMBLIES, attached, bench_for, follow, uniform

from stimtrain import Electrodes, RateTissue, Ring, digits
from stimtrain.control.greedy import GreedyController
from stimtrain.control.one_cycle import OneCycle
from stimtrain.control.paper import PaperController
from stimtrain.model.network import Network
from stimtrain.tissue.electrodes import groups


def one_cycle(task, network, electrodes, penalty):
    return OneCycle(bench_for(task, network).belief(), electrodes, task.cost, penalty)


def of_unusual_gain():
    """Cells whose fitted weights and recorded rates are far from those that their plasticity goes by."""
    naive, gains = ASSEMBLIES.naive_network(), torch.tensor([0.5, 2.0] * 4).double()
    scales = {"size_scale": 1 / gains[:, None].expand(8, 8), "rate_scale": 2.5 - gains}
    return Network(naive.weights, naive.mask, naive.signs, None, gains.diag(), 0.02 * uniform(8), **scales)


def simulated(task, network, stimulation):
    """The change of the cost and the squared step, by a real cycle in float64."""
    tissue = RateTissue(network, task.physics.rule)
    tissue.stimulate(stimulation.numpy())
    after = torch.as_tensor(tissue.true_weights())
    return float(task.cost(after) - task.cost(network.weights)), float(
        (after - network.weights).square().sum()
    )


@pytest.mark.parametrize("task", [digits(40), Ring(20)], ids=lambda task: task.name)
def test_a_forecast_is_what_the_tissue_does(task):
    network, electrodes = task.naive_network(0), Electrodes(task.n_neurons, (-0.2, 0.2))
    amplitudes = torch.tensor(np.random.default_rng(0).uniform(-0.1, 0.2, task.n_neurons))
    cycle = one_cycle(task, network, electrodes, 3.0)
    forecast = cycle.score(amplitudes[None].float())[0]
    change, squared_step = simulated(task, network, amplitudes)
    assert cycle.exact(forecast.amplitudes) == pytest.approx((change, squared_step), rel=0.02)
    step = task.physics.rule.step(network.weights, network(amplitudes), network.signs, network.mask)
    nudged = task.cost(network.weights.lerp(step, 1e-3)) - task.cost(network.weights)
    assert float(forecast.cost_change) == pytest.approx(float(nudged) / 1e-3, rel=0.01)
    assert float(forecast.objective - forecast.cost_change) == pytest.approx(3 * squared_step, rel=1e-3)


@pytest.mark.parametrize("reach", [None, groups(20, 2)], ids=["single", "groups"])
def test_the_gradient_matches_finite_differences_on_the_tissue(reach):
    task = Ring(20)
    network, electrodes = task.naive_network(0), Electrodes(20, (-0.4, 0.4), reach=reach)
    network.weights = network.weights + 0.02 * network.signs  # clear of the sign clip's kink
    slope = torch.tensor(np.random.default_rng(1).normal(size=(20, 20)))
    task.cost = lambda weights: (slope.to(weights) * weights).sum()
    amplitudes = torch.tensor(np.random.default_rng(2).uniform(0, 0.3, electrodes.n_electrodes))

    def objective(point):
        change, squared_step = simulated(task, network, electrodes(point))
        return change + 50 * squared_step

    nudges = 1e-6 * torch.eye(len(amplitudes), dtype=torch.float64)
    expected = [(objective(amplitudes + nudge) - objective(amplitudes - nudge)) / 2e-6 for nudge in nudges]
    cycle = one_cycle(task, network, electrodes, 50.0)
    cycle.score((point := amplitudes.float().requires_grad_())[None]).loss.backward()
    assert point.grad.tolist() == pytest.approx(expected, abs=0.005 * np.abs(expected).max())


def test_cells_of_unusual_gain_are_scored_as_the_tissue_changes_them():
    network, electrodes, amplitudes = of_unusual_gain(), Electrodes(8, (-0.4, 0.4)), 0.4 * uniform(8)
    cycle = one_cycle(ASSEMBLIES, network, electrodes, 1.0)
    scored = cycle.score(amplitudes[None].float())[0]
    change, squared_step = simulated(ASSEMBLIES, network, amplitudes)
    assert cycle.exact(scored.amplitudes) == pytest.approx((change, squared_step), rel=1e-3)
    assert float(scored.objective - scored.cost_change) == pytest.approx(squared_step, rel=0.01)
    torch.testing.assert_close(scored.rates, network(amplitudes).float(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("make", [GreedyController, PaperController])
@pytest.mark.parametrize(("scale", "is_driven"), [(None, False), (torch.full((8,), 2.0).double(), True)])
def test_cells_are_driven_if_their_own_rates_pass_the_threshold_though_the_recorded_do_not(
    make, scale, is_driven
):
    network, electrodes = ASSEMBLIES.naive_network(), Electrodes(8, (-0.2, 0.2))
    network.rate_scale = scale
    _, rates, trained = follow(attached(make(), ASSEMBLIES, network, electrodes=electrodes), network, 3)
    assert rates.max() < 0.2  # the rule's threshold
    assert (trained.weights.max() > network.weights.max() + 0.003) == is_driven


def test_waking_restores_the_gradient_and_hardly_changes_the_rates():
    task = Ring(20)
    network = task.naive_network(0)
    cycle = one_cycle(task, network, Electrodes(20, (-0.4, 0.4)), 0.0)
    amplitudes = torch.tensor([0.3, -0.4] * 10)
    both = torch.stack([amplitudes, cycle.woken(amplitudes)]).requires_grad_()
    (scored := cycle.score(both)).loss.sum().backward()
    rates, gradients = scored.rates, both.grad
    assert (rates[0] - rates[1]).abs().max() < 1e-3
    assert gradients[0, 1::2].abs().max() < 1e-12 < gradients[1, 1::2].abs().min()
