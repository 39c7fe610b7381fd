import numpy as np
import pytest
import torch
from planning import (
    GROWTH,
    bench_for,
    by_cycle,
    descent_on,
    even_plan,
    fewest_cycles_of_growth,
    two_pairs,
    uniform,
)

from stimtrain import Electrodes, digits, roll_out
from stimtrain.control.planning.descent import Outcome
from stimtrain.control.planning.loss import PlanLoss
from stimtrain.control.planning.settings import DEFAULTS
from stimtrain.control.planning.variables import dither
from stimtrain.model.network import Network
from stimtrain.model.rollout import trajectory


def digits_bench(network=None, **limits):
    return bench_for(digits(), network, electrodes=Electrodes(100, (-0.2, 0.2), **limits))


def random_plan(top, cycles, width=100, by_rates=False):
    return even_plan(top * uniform(10, width).float(), cycles, by_rates)


def true_path(bench, plan):
    """Cycle by cycle from rest, without the planner's roll-out."""
    return list(trajectory(bench.belief().network, bench.rule, by_cycle(plan).double()))


@pytest.mark.parametrize(("levels", "positive_only"), [(2, True), (2, False), (5, False)])
def test_dithering_sends_only_levels_whose_sum_follows_the_plan(levels, positive_only):
    bench = digits_bench(levels=levels, positive_only=positive_only)
    low, owed, sent = bench.electrodes.low, None, []
    wanted = torch.as_tensor(np.random.default_rng(1).uniform(low, 0.2, (200, 100)))
    for amplitudes in wanted:
        level, owed = dither(amplitudes, owed, bench)
        sent.append(level)
    assert np.unique(sent) == pytest.approx(np.linspace(low, 0.2, levels))
    assert (torch.stack(sent) - wanted).cumsum(0).abs().max() <= (0.2 - low) / (levels - 1)


def test_dithering_leaves_levels_alone_and_switches_equal_electrodes_out_of_step():
    bench, owed, sent = digits_bench(levels=2, positive_only=True), None, []
    wanted = torch.tensor([0.0, 0.2] + [0.05] * 98, dtype=torch.float64)
    for _ in range(40):
        level, owed = dither(wanted, owed, bench)
        sent.append(level.numpy())
    on = np.array(sent) > 0
    assert on.mean(0).tolist() == [0, 1] + [0.25] * 98
    assert on.mean(1).max() < 0.5


def test_descent_finds_its_way_back_from_a_plan_that_ignites_the_network():
    bench, plan = digits_bench(positive_only=True), even_plan(0.25 * uniform(40, 100).float(), 400)
    calmer = descent_on(bench, 250)(plan, 100).plan
    before, after = (max(state.rates.max() for state in true_path(bench, each)) for each in (plan, calmer))
    assert before > 0.55 > after


def test_only_borrowed_weights_give_a_gradient_to_synapses_onto_inhibitory_neurons_that_reach_nothing():
    naive, pulls = digits().naive_network(), []
    bench = digits_bench(Network(naive.weights.clamp_min(0), naive.mask, naive.signs))
    plan = even_plan(torch.full((1, 100), 0.05), 1, by_rates=True)
    loss_of = PlanLoss(bench, bench.belief(), plan, DEFAULTS)
    weights = bench.belief().network.weights.float()[None].requires_grad_()
    loss_of.rollout = lambda *_: (weights.expand(2, 100, 100), plan.controls)
    loss_of.rollout.rates = torch.zeros(2, 1, 100)
    for loss_of.borrowed in (0.0, 0.4):
        pulls.append(torch.autograd.grad(loss_of(plan.controls), weights)[0][0, 80:].abs().max())
    assert pulls[0] == 0
    assert pulls[1] > 0.01


def test_a_descent_reports_what_its_plan_truly_does_without_borrowed_weights():
    bench = bench_for(task := two_pairs())
    outcome = descent_on(bench)(random_plan(0.1, 40, width=40), 30, borrow=True)
    weights, naive = true_path(bench, outcome.plan)[-1].weights, bench.belief().network.weights
    assert (outcome.weights - weights).norm() < 0.01 * (weights - naive).norm()
    assert outcome.loss == pytest.approx(float(task.objective()(weights)), rel=0.02)


def test_a_task_that_must_last_passes_all_through_its_rest():
    task, found, lasted = two_pairs(), [], []
    network, rule = task.naive_network(101), task.physics.rule
    for task.lasts in (0, 120):
        descent = descent_on(bench_for(task, network), 200)
        found.append(descent(random_plan(0.1, 200, width=40), 300))
        trained = roll_out(network, rule, by_cycle(found[-1].plan))
        rested = trajectory(network.with_weights(trained), rule, torch.zeros(24, 40), [10] * 24)
        assert task.is_learned(trained)
        lasted.append(all(task.is_learned(state.weights) for state in rested))
    assert lasted == [False, True]
    assert found[0].works and not descent(found[0].plan, 0).works


# The length of a plan


def resized(cycles, rule=None, horizon=40):
    descent = descent_on(bench_for(GROWTH, rule=rule), horizon)
    first = descent(random_plan(0.2, cycles, width=4), 40)
    return first, descent.resized(first, 30, 0.3, 10)


def is_truly_learned(outcome):
    return GROWTH.is_learned(true_path(bench_for(GROWTH), outcome.plan)[-1].weights)


def test_a_plan_shrinks_while_it_works():
    first, last = resized(90)
    assert first.works and last.works and is_truly_learned(last)
    assert last.plan.cycles < 0.7 * first.plan.cycles


def test_a_plan_grows_while_that_pays_and_little_further_than_it_must():
    first, last = resized(10)
    assert not first.works and not is_truly_learned(first)
    assert last.works and is_truly_learned(last)
    assert last.plan.cycles <= 1.15 * fewest_cycles_of_growth(GROWTH.naive_network())


@pytest.mark.parametrize(
    "options", [{"rule": GROWTH.physics.rule.replace(gain=1e-6)}, {"horizon": 1}], ids=["no gain", "dear"]
)
def test_a_plan_does_not_grow_if_the_gain_is_not_worth_the_time(options):
    last = resized(10, **options)[1]
    assert (last.plan.cycles, last.works) == (10, False)


def test_losses_below_0_compare_as_0():
    descent, plan = descent_on(bench_for(GROWTH)), random_plan(0.1, 10, width=4)
    worse, negative = (Outcome(plan, loss, False, torch.zeros(4, 4)) for loss in (0.1, -0.5))
    assert descent.is_better(negative, worse)
    assert not descent.is_better(worse, negative)
