import numpy as np
import pytest
import torch

from stimtrain import Electrodes, Noise, Ring
from stimtrain.control.planning.loss import PlanLoss
from stimtrain.control.planning.plan import Plan
from stimtrain.control.planning.rollout import Trajectory
from stimtrain.control.planning.settings import LossSettings
from stimtrain.estimation.base import Bench
from stimtrain.model.fixed_point import Solver
from stimtrain.tissue.electrodes import groups

N = 20


def assert_is_gradient(gradient, function, x, tolerance):
    assert gradient.any()
    for seed in range(5):
        nudge = 1e-6 * torch.randn(x.shape, generator=torch.Generator().manual_seed(seed)).double()
        difference = (function(x + nudge) - function(x - nudge)) / 2
        assert float((gradient * nudge).sum()) == pytest.approx(difference, rel=tolerance)


def test_only_what_passes_a_limit_is_charged():
    task, plan = Ring(N), Plan.starting_from(torch.zeros(2, N), N, by_rates=True)
    bench = Bench(task, task.physics.rule, Electrodes(N, (-0.2, 0.2)), Noise(), None, None)
    rates = torch.tensor([[0.0, 0.0, 0.2], [0.5, 0.0, 0.0]])
    currents = torch.tensor([[0.28, 0.1, 0.1], [0.5, 0.0, 0.0]])
    loss_of = PlanLoss(bench, task.naive_network(), task.physics.rule, plan)
    value = loss_of.penalty(Trajectory(None, rates, currents, torch.tensor([0.7, 1.0])))
    assert value.item() == pytest.approx(0.05 * 0.2**2 + 0.3 * (0.1**2 + 0.3**2))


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
        loss_of = PlanLoss(
            bench, task.naive_network(), task.physics.rule, plan, effort, LossSettings(slope_floor=0)
        )
        loss_of.rollout.solver = Solver(1e-14, step=0.8)
        return loss_of(x)

    (gradient,) = torch.autograd.grad(evaluated(controls.requires_grad_()), controls)
    assert_is_gradient(gradient, lambda x: evaluated(x).item(), controls.detach(), 1e-3)
