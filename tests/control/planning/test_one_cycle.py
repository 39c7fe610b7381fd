import copy

import numpy as np
import pytest
import torch
from stimtrain.control.planning.one_cycle import OneCycle
from stimtrain.control.planning.weight_change import WeightChange

from stimtrain.model.rules import BCMRule, HebbianRule, OjaRule
from stimtrain.tasks.digits import digits
from stimtrain.tasks.ring import Ring
from stimtrain.tissue.electrodes import Electrodes, groups
from stimtrain.tissue.rate import RateTissue


def scattered(seed, n=12):
    """Weights at 0, near it and beyond the bound, a mask that is not binary, a slope and some rates."""
    rng = np.random.default_rng(seed)
    signs = rng.choice([1.0, -1.0], n)
    mask = rng.choice([0, 1, 0.7], (n, n))
    weights = rng.choice([0, 1e-4, 0.1, 0.3], (n, n)) * signs * (mask > 0)
    return map(torch.tensor, (weights, signs, mask, rng.normal(size=(n, n)), rng.uniform(0, 0.3, (3, n))))


@pytest.mark.parametrize("rule", [HebbianRule(), BCMRule(), OjaRule()], ids=type)
@pytest.mark.parametrize("leak", [0.0, 0.5])
@pytest.mark.parametrize("seed", range(3))
def test_the_compiled_sums_match_autograd_through_the_rule(rule, leak, seed):
    weights, signs, mask, slope, rates = (part.float() for part in scattered(seed))
    hooked, calls, results = copy.deepcopy(rule), [], []
    hooked.register_forward_hook(lambda *_: calls.append(1))
    for version in (rule, hooked):
        along, squared = WeightChange(weights, signs, mask, version, slope, leak)(rates.requires_grad_())
        results.append((along, squared, *torch.autograd.grad((along + 40 * squared).sum(), rates)))
    assert calls
    torch.testing.assert_close(*results, rtol=1e-3, atol=1e-5)


def test_a_subclass_with_its_own_drift_is_not_compiled():
    class Doubled(HebbianRule):
        def forward(self, *arguments):
            return 2 * super().forward(*arguments)

    weights, signs, mask, slope, rates = scattered(0)
    own = WeightChange(weights, signs, mask, Doubled(), slope, 0.0)
    faster = WeightChange(weights, signs, mask, HebbianRule(gain=50), slope, 0.0)
    torch.testing.assert_close(own(rates), faster(rates))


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
    cycle = OneCycle(network, task.physics.rule, electrodes, task.cost, 3.0)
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
    cycle = OneCycle(network, task.physics.rule, electrodes, task.cost, 50.0)
    cycle.score((point := amplitudes.float().requires_grad_())[None]).loss.backward()
    assert point.grad.tolist() == pytest.approx(expected, rel=1e-3, abs=1e-5)


@pytest.mark.parametrize("reach", [None, groups(20, 2)], ids=["single", "groups"])
@pytest.mark.parametrize("penalised", [True, False])
def test_the_compiled_cycle_matches_plain_torch(reach, penalised):
    task, electrodes = Ring(20), Electrodes(20, (-0.4, 0.4), reach=reach)
    network, hooked, results = task.naive_network(0), copy.deepcopy(task.physics.rule), []
    hooked.register_forward_hook(lambda *_: None)
    drawn = np.random.default_rng(0).uniform(-0.1, 0.5, (3, electrodes.n_electrodes))
    for rule in (task.physics.rule, hooked):
        cycle = OneCycle(network, rule, electrodes, task.cost, 5.0, leak=0.5)
        scored = cycle.score(amplitudes := torch.tensor(drawn, dtype=torch.float32, requires_grad=True))
        (scored.loss if penalised else scored.cost_change).sum().backward()
        results.append((scored.rates, scored.cost_change, scored.objective, amplitudes.grad))
    torch.testing.assert_close(*results, rtol=1e-3, atol=1e-6)


def test_waking_restores_the_gradient_and_hardly_changes_the_rates():
    task = Ring(20)
    network = task.naive_network(0)
    cycle = OneCycle(network, task.physics.rule, Electrodes(20, (-0.4, 0.4)), task.cost, 0.0)
    amplitudes = torch.tensor([0.3, -0.4] * 10)
    both = torch.stack([amplitudes, cycle.woken(amplitudes)]).requires_grad_()
    (scored := cycle.score(both)).loss.sum().backward()
    rates, gradients = scored.rates, both.grad
    assert (rates[0] - rates[1]).abs().max() < 1e-3
    assert gradients[0, 1::2].abs().max() < 1e-12 < gradients[1, 1::2].abs().min()
