"""Planning for a tissue that is only partly known."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from planning import bench_for, descent_on, even_plan, uniform

from stimtrain import Classification, Electrodes, Lookahead, Noise, roll_out
from stimtrain.control.planning.loss import PlanLoss
from stimtrain.control.planning.settings import DEFAULTS
from stimtrain.control.planning.stand_ins import RolloutWithStandIns
from stimtrain.model.belief import StandIns
from stimtrain.model.network import Network

N = 20
SITES = Classification(np.eye(2), ["a", "b"], encoding="direct", test_share=0, n_neurons=N)


def bench_in_doubt(spread=1.0):
    def draw_paces(count):
        return 1 + spread * torch.randn(count, N, N, generator=torch.Generator().manual_seed(0))

    electrodes = Electrodes(N, (0, 0.2), count=N)
    return bench_for(SITES, electrodes=electrodes, noise=Noise(counting=True), draw_paces=draw_paces)


def test_stand_ins_predict_the_responses_of_a_network_with_two_unrecorded_cells():
    seen, rule, rate = SITES.naive_network(), SITES.physics.rule, 0.08
    signs, columns = torch.tensor([1.0, -1]).double(), torch.ones(N, 2).double()
    weights, mask = (torch.block_diag(part, torch.zeros(2, 2)) for part in (seen.weights, seen.mask))
    weights[:N, N:], mask[:N, N:] = 0.03 * signs * torch.tensor([2, 1]), columns
    bias = torch.zeros(N + 2).double()
    bias[N:] = seen.activation.inverse(torch.tensor(rate))
    whole = Network(weights, mask, torch.cat([seen.signs, signs]), reach=torch.eye(N + 2, N), bias=bias)
    seen = Network(seen.weights, seen.mask, seen.signs, bias=rate * weights[:N, N:].sum(1))
    protocol, durations = 0.2 * uniform(3, N), torch.full((3,), 15.0)
    true = whole.with_weights(roll_out(whole, rule, protocol, durations))(SITES.inputs)[:, :N]

    belief = bench_for(SITES, seen, stand_ins=StandIns(rate, weights[:N, N:], columns, columns)).belief()
    rollout = RolloutWithStandIns(belief, SITES.inputs, 3, 0, 0.0)
    predicted = rollout(seen.currents(protocol).float(), durations, [3])[0][0].double()
    errors = [
        (seen.with_weights(each)(SITES.inputs) - true).norm()
        for each in (predicted, roll_out(seen, rule, protocol, durations))
    ]
    assert errors[0] < 0.1 * errors[1]


def test_plans_compare_by_their_mean_loss_over_draws():
    bench, plan = bench_in_doubt(), even_plan(0.2 * uniform(3, N).float(), 30)
    belief = bench.belief()
    bench.criteria[0].loss = lambda _: lambda weights: weights.square().sum()
    paces, start = belief.draw_paces(DEFAULTS.judged_draws), belief.network.weights
    change = roll_out(belief.network, bench.rule, plan.controls, plan.lengths) - start
    loss = PlanLoss(bench, belief, plan, DEFAULTS, paces=paces)(plan.controls, expected=True)
    assert float(loss) == pytest.approx(float((start + paces * change).square().sum((1, 2)).mean()), rel=1e-3)


def test_a_plan_made_on_draws_does_better_on_other_draws():
    bench, start = bench_in_doubt(spread=2.0), even_plan(0.2 * uniform(4, N).float(), 100)
    goal, certain = (
        roll_out(bench.belief().network, bench.rule, start.controls, start.lengths),
        bench_in_doubt(0.0),
    )
    for each in (bench, certain):
        each.criteria[0].loss = lambda _: lambda weights: (weights - goal.float()).square().sum()
    others = 1 + 1.4 * torch.randn(100, N, N, generator=torch.Generator().manual_seed(1))
    judge = PlanLoss(bench, bench.belief(), start, replace(DEFAULTS, judged_draws=100), paces=others)
    sure, doubting = (descent_on(each)(start, 80).plan for each in (certain, bench))
    assert judge(doubting.controls, expected=True) < 0.9 * judge(sure.controls, expected=True)


@pytest.mark.parametrize(
    ("scores", "ends"),
    [
        (np.r_[np.linspace(0.5, 0.8, 30), np.linspace(0.8, 0.5, 60)], range(31, 39)),
        (np.full(90, 0.5), range(50, 90)),
        (np.r_[np.linspace(0.5, 0.4, 10), np.linspace(0.4, 0.9, 80)], [None]),
    ],
    ids=["a fall", "a stall", "an early dip"],
)
def test_training_is_past_its_best_once_the_score_falls_or_stalls(scores, ends):
    bench, controller, end = bench_in_doubt(), Lookahead(100, segments=2, steps=2, review_steps=0), None
    bench = replace(bench, cycles=lambda: cycle)
    bench.criteria[0].score = lambda _: float(scores[cycle])
    controller.attach(bench)
    for cycle in range(len(scores)):
        controller.plan(bench.belief().network, bench.rule, 500)
        controller.restore(controller.snapshot())
        end = end or (cycle if controller.forecast().is_past_best else None)
    assert end in ends
