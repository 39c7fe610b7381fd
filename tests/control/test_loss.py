import numpy as np
import pytest
import torch

from stimtrain import Electrodes, Noise, Ring
from stimtrain.control.loss import Infeasibility, PlanLoss
from stimtrain.control.plan import Plan
from stimtrain.control.rollout import Trajectory
from stimtrain.estimation.base import Bench
from stimtrain.model.activation import Activation
from stimtrain.tissue.electrodes import groups

N = 20


def assert_is_gradient(gradient, function, x, tolerance):
    assert gradient.any()
    for seed in range(5):
        nudge = 1e-6 * torch.randn(x.shape, generator=torch.Generator().manual_seed(seed)).double()
        difference = (function(x + nudge) - function(x - nudge)) / 2
        assert float((gradient * nudge).sum()) == pytest.approx(difference, rel=tolerance)


def penalty(compiled, *parts):
    return Infeasibility(Activation(), (0.8, -0.18, 0.2), (0.05, 1.25), compiled)(Trajectory(None, *parts))


@pytest.mark.parametrize("compiled", [True, False])
def test_only_what_passes_a_limit_is_charged(compiled):
    rates = torch.tensor([[0.0, 0.0, 0.2], [0.5, 0.0, 0.0]])
    currents = torch.tensor([[0.28, 0.1, 0.1], [0.5, 0.0, 0.0]])
    value, _ = penalty(compiled, rates, currents, torch.tensor([0.7, 1.0]))
    assert value == pytest.approx(0.05 * 0.2**2 + 1.25 * (0.1**2 + 0.3**2))


@pytest.mark.parametrize("compiled", [True, False])
def test_the_penalty_has_the_gradient_of_finite_differences(compiled):
    draws = torch.rand(3, 6, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    parts = [0.4 * draws[0], 0.5 * draws[1], 0.5 + draws[2, 0]]
    for k, gradient in enumerate(penalty(compiled, *parts)[1]):
        assert_is_gradient(
            gradient, lambda x, k=k: penalty(compiled, *parts[:k], x, *parts[k + 1 :])[0], parts[k], 1e-6
        )


@pytest.mark.parametrize(
    ("by_rates", "cycles", "reach", "effort"),
    [(True, 12, None, 0), (True, 900, None, 0), (False, 12, groups(N), 0), (False, 12, None, 0.5)],
    ids=["rates", "substeps", "shared electrodes", "upkeep"],
)
def test_a_plans_loss_has_the_gradient_of_finite_differences(by_rates, cycles, reach, effort):
    task, electrodes = Ring(N), Electrodes(N, (-0.4, 0.4), reach=reach)
    bench = Bench(task, task.physics.rule, electrodes, Noise(), None, np.random.default_rng(0))
    controls = torch.as_tensor(bench.rng.uniform(0.15, 0.3, (6, electrodes.n_electrodes)))
    plan = Plan.starting_from(controls, N, by_rates).stretched(cycles)

    def evaluated(x):
        loss_of = PlanLoss(bench, task.naive_network(), task.physics.rule, plan, effort)
        loss_of.rollout.tolerance = 1e-14
        return loss_of(x)[0], loss_of

    assert_is_gradient(evaluated(controls)[1].gradient(), lambda x: evaluated(x)[0], controls, 1e-3)
