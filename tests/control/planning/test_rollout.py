"""The planners' roll-out, compiled or not, against plain torch and finite differences."""

import numpy as np
import pytest
import torch
from planning import tabled, uniform

from stimtrain.control.planning.rollout import Rollout
from stimtrain.model.activation import Activation
from stimtrain.model.fixed_point import Solver
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule
from stimtrain.model.rollout import advance, roll_out, trajectory
from stimtrain.model.rules import BCMRule, HebbianRule, OjaRule

N, SOLVER = 9, Solver(1e-14)
DURATIONS, KEPT = torch.tensor([1, 4, 0.3, 3], dtype=torch.float64), [4, 1, 2, 4]
CONTROLS = 0.02 + 0.3 * uniform(4, N, seed=5)


class Saturating(PlasticityRule):
    def forward(self, weights, post, pre, signs):
        return torch.where(signs > 0, 1, -0.6) * pre * torch.tanh(5 * (post - 0.15)) / 5 - weights**3


class Competing(Saturating):
    """Synapses onto a neuron share a budget, so none changes on its own."""

    def forward(self, *arguments):
        drift = super().forward(*arguments)
        return drift - drift.mean(-1, keepdim=True)


class ByNeuron(Saturating):
    def forward(self, *arguments):
        return super().forward(*arguments) * torch.linspace(0, 2, N)[:, None]


class Rippled(PlasticityRule):
    """It varies faster than a table's knots follow."""

    def forward(self, weights, post, pre, signs):
        return signs * pre * torch.sin(300 * post) / 10


class Normalised(Saturating):
    def step(self, *arguments):
        weights = super().step(*arguments)
        return weights / (1 + 0.1 * weights.abs().sum(-1, keepdim=True))


class Tiring(Saturating):
    def __init__(self):
        super().__init__()
        self.register_buffer("vigour", torch.ones(N, dtype=torch.float64))

    def forward(self, *arguments):
        return self.vigour * super().forward(*arguments)

    def next_state(self, weights, rates, signs):
        return {"vigour": self.vigour * (1 - rates)}


def scattered(scaled, seed=0):
    """Weights at 0, near it and beyond the bound, and a mask that is not binary."""
    rng = np.random.default_rng(seed)
    signs, mask = np.where(np.arange(N) % 3, 1.0, -1.0), rng.choice([0, 1, 0.7], (N, N))
    weights = rng.choice([0, 1e-4, 0.1, 0.3], (N, N)) * signs * (mask > 0)
    scales = {"size_scale": 0.5 + uniform(N, N), "rate_scale": 0.5 + uniform(N, seed=1)} if scaled else {}
    curves = Activation(0.002 + 0.02 * uniform(N), 0.5 + uniform(N, seed=2)) if scaled else None
    return Network(*map(torch.tensor, (weights, mask, signs)), curves, **scales).with_solver(SOLVER)


def make(network, rule, **options):
    return Rollout(network, rule, len(DURATIONS), solver=SOLVER, dtype=torch.float64, **options)


def plain(network, rule, controls, given=0, parallel=False, leak=0.0):
    """What `Rollout` is to return, with one call of `trajectory` for each row."""
    path, rates = [network.weights], []
    for row, control in enumerate(controls):
        start = network.with_weights(path[0 if parallel else -1])
        settle = (lambda *_, control=control: control) if row < given else None
        (state,) = trajectory(start, rule, control[None], DURATIONS[[row]], settle, leak)
        path.append(state.weights)
        rates.append(state.rates)
        rule = rule if parallel else state.rule
    return torch.stack(path)[KEPT], torch.stack(rates)


def with_gradient(function):
    """The weights, the rates, and the gradient of a random mixture of them."""
    weights, rates = function(controls := CONTROLS.clone().requires_grad_())
    loss = sum(((uniform(*part.shape) - 0.5) * part).sum() for part in (30 * weights, rates))
    return weights.detach(), rates.detach(), *torch.autograd.grad(loss, controls)


layouts = pytest.mark.parametrize(
    "layout", [{}, {"given": 2}, {"parallel": True}], ids=["currents", "given rates", "parallel"]
)
scalings = pytest.mark.parametrize("scaled", [False, True], ids=["plain", "scaled"])


@layouts
@scalings
@pytest.mark.parametrize("leak", [0.0, 0.5])
@pytest.mark.parametrize("kind", [HebbianRule, BCMRule, OjaRule, tabled])
def test_the_kernels_match_torch_on_a_polynomial_or_a_measured_rule(kind, leak, scaled, layout):
    network, rule = scattered(scaled), kind()
    rollout = make(network, rule, **layout)
    rollout.leak = leak
    assert not rollout.model.table.size
    torch.testing.assert_close(
        with_gradient(lambda controls: rollout(controls, DURATIONS, KEPT)),
        with_gradient(lambda controls: plain(network, rule, controls, leak=leak, **layout)),
    )


@layouts
@scalings
def test_a_table_comes_near_its_rule(scaled, layout):
    network, rule = scattered(scaled), Saturating()
    rollout = make(network, rule, **layout)
    assert rollout.model.table.size
    found = with_gradient(lambda controls: rollout(controls, DURATIONS, KEPT))
    exact = with_gradient(lambda controls: plain(network, rule, controls, **layout))
    assert (found[0] - exact[0]).norm() < 0.01 * (exact[0] - network.weights).norm()
    assert (found[1] - exact[1]).abs().max() < 1e-4
    assert (found[2] - exact[2]).norm() < 0.05 * exact[2].norm()


@layouts
@scalings
@pytest.mark.parametrize("kind", [HebbianRule, Saturating, Tiring, tabled])
def test_the_gradient_is_that_of_finite_differences(kind, scaled, layout):
    rollout, nudge = make(scattered(scaled), kind(), **layout), 1e-7 * (uniform(4, N, seed=9) - 0.5)
    mixture = uniform(len(KEPT), N, N) - 0.5

    def loss(controls):
        weights, rates = rollout(controls, DURATIONS, KEPT)
        return (30 * mixture * weights).sum() + rates.square().sum()

    (gradient,) = torch.autograd.grad(loss(leaf := CONTROLS.clone().requires_grad_()), leaf)
    difference = (loss(CONTROLS + nudge) - loss(CONTROLS - nudge)) / 2
    assert float((gradient * nudge).sum()) == pytest.approx(float(difference), rel=1e-4, abs=0)


@layouts
@pytest.mark.parametrize("kind", [Competing, ByNeuron, Rippled, Normalised, Tiring])
def test_a_rule_that_no_table_can_stand_for_is_obeyed_exactly(kind, layout):
    network, rule = scattered(True), kind()
    rollout = make(network, rule, **layout)
    assert rollout.model is None
    torch.testing.assert_close(
        with_gradient(lambda controls: rollout(controls, DURATIONS, KEPT)),
        with_gradient(lambda controls: plain(network, rule, controls, **layout)),
    )


@pytest.mark.parametrize("kind", [Normalised, Tiring])
def test_a_state_or_a_step_of_its_own_acts_in_each_cycle_of_a_long_row(kind):
    network = expected = scattered(False)
    rule = kind()
    found, _ = make(network, rule, given=1)(CONTROLS[:1], torch.tensor([6.0]), [1])
    for _ in range(6):
        weights, rule = advance(expected, rule, CONTROLS[0])
        expected = expected.with_weights(weights)
    torch.testing.assert_close(found[0], expected.weights)


def test_the_least_slope_wakes_a_silenced_neuron_s_gradient_alike_in_the_kernels_and_in_torch():
    network, silenced = scattered(False), CONTROLS - (torch.arange(N) == 4).double()
    results = {}
    for slope, is_compiled in ((0.0, True), (1.0, True), (1.0, False)):
        rollout = make(network, HebbianRule(), least_slope=slope)
        rollout.model = rollout.model if is_compiled else None
        weights, _ = rollout(leaf := silenced.clone().requires_grad_(), DURATIONS, [4])
        results[slope, is_compiled] = weights, *torch.autograd.grad(weights.abs().sum(), leaf)
    torch.testing.assert_close(results[1, True], results[1, False])
    torch.testing.assert_close(results[1, True][0], results[0, True][0])
    assert results[0, True][1][:, 4].abs().max() < 1e-12 < 1e-3 < results[1, True][1][:, 4].abs().min()


def test_in_single_precision_and_from_warm_starts_it_stays_near_the_exact_roll_out():
    network, rule = scattered(True), HebbianRule()
    rollout = Rollout(network, rule, len(DURATIONS))
    for controls in (CONTROLS, CONTROLS.flip(0), CONTROLS):
        weights, _ = rollout(controls.float(), DURATIONS.float(), [4])
        assert (weights[0] - roll_out(network, rule, controls, DURATIONS)).abs().max() < 1e-4


def test_a_gradient_is_refused_once_another_call_has_overwritten_the_tape():
    rollout = make(scattered(False), HebbianRule())
    weights, _ = rollout(CONTROLS.clone().requires_grad_(), DURATIONS, KEPT)
    rollout(CONTROLS.flip(0), DURATIONS, KEPT)
    with pytest.raises(RuntimeError, match="before it is called again"):
        weights.sum().backward()
