import math

import pytest
import torch
from planning import ASSEMBLIES, bench_for, by_cycle, even_plan, uniform

from stimtrain import Electrodes, Ring, roll_out
from stimtrain.control.planning.loss import PlanLoss
from stimtrain.control.planning.rollout import Rollout
from stimtrain.control.planning.settings import DEFAULTS
from stimtrain.model.fixed_point import Solver
from stimtrain.model.rules import HebbianRule
from stimtrain.tissue.electrodes import groups

N = 20


def loss_for(bench, plan, effort=0.0):
    return PlanLoss(bench, bench.belief(), plan, DEFAULTS, effort)


@pytest.mark.parametrize(
    ("by_rates", "reach", "effort"),
    [(True, None, 0), (False, groups(N), 0), (False, None, 0.5)],
    ids=["rates", "shared electrodes", "upkeep"],
)
def test_a_plans_loss_has_the_gradient_of_finite_differences(by_rates, reach, effort):
    electrodes = Electrodes(N, (-0.2, 0.2), reach=reach)
    bench = bench_for(Ring(N), electrodes=electrodes, highest_rate=0.25)  # so that every penalty is due
    plan = even_plan(0.15 + 0.15 * uniform(6, electrodes.n_electrodes), 12, by_rates)
    loss_of, exact = loss_for(bench, plan, effort), {"solver": Solver(1e-14), "dtype": torch.float64}
    loss_of.rollout = Rollout(bench.belief().network, bench.rule, 6, given=6 * by_rates, **exact)
    (gradient,) = torch.autograd.grad(loss_of(leaf := plan.controls.clone().requires_grad_()), leaf)
    for seed in range(3):
        nudge = 1e-6 * (uniform(*leaf.shape, seed=seed + 1) - 0.5)
        difference = (loss_of(plan.controls + nudge) - loss_of(plan.controls - nudge)) / 2
        assert float((gradient * nudge).sum()) == pytest.approx(float(difference), rel=1e-3, abs=0)


@pytest.mark.parametrize(("rate", "above", "missing"), [(0.1, 0, 0), (0.2, 0, 0.05), (0.5, 0.2, 0.8)])
def test_only_what_passes_a_limit_is_charged(rate, above, missing):
    naive, electrodes = ASSEMBLIES.naive_network(), Electrodes(8, (-0.2, 0.2))
    network = naive.with_weights(0 * naive.weights)
    bench = bench_for(ASSEMBLIES, network, electrodes=electrodes, highest_rate=0.3 / DEFAULTS.usable)
    plan = even_plan(rate * torch.eye(8)[:1], 1, by_rates=True)
    loss_of = loss_for(bench, plan)
    charged = float(loss_of(plan.controls) - ASSEMBLIES.objective()(loss_of.weights[0]))
    expected = DEFAULTS.rate_price * above**2 + DEFAULTS.range_price * missing**2
    assert charged == pytest.approx(expected, abs=1e-5)


def test_a_plan_is_judged_both_before_and_after_the_probes_of_the_test():
    bench, probes = bench_for(ASSEMBLIES), torch.full((3, 8), 0.3).double()
    (criterion,), network = bench.criteria, bench.belief().network
    criterion.loss = lambda _: lambda weights: weights.square().sum()
    criterion.test_probes = lambda _: (probes, 1.0)
    plan = even_plan(0.1 * uniform(2, 8).float(), 2)
    before = roll_out(network, bench.rule, by_cycle(plan))
    after = roll_out(network.with_weights(before), bench.rule, probes)
    assert after.norm() > 1.2 * before.norm()
    expected = float(before.square().sum() + after.square().sum()) / 2
    assert float(loss_for(bench, plan)(plan.controls)) == pytest.approx(expected, rel=0.01)


def test_weights_that_overflow_make_the_loss_infinite():
    bench = bench_for(ASSEMBLIES, rule=HebbianRule(beta1=-1, bound=None, gain=1e12))
    plan = even_plan(torch.full((12, 8), 0.3), 12, by_rates=True)
    assert loss_for(bench, plan)(plan.controls) == math.inf
