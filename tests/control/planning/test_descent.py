from dataclasses import replace

import numpy as np
import pytest
import torch
from stimtrain.control.planning.effort import improve
from stimtrain.control.planning.halving import best_of_starts, halving_search
from stimtrain.control.planning.horizon import HorizonSearch
from stimtrain.control.planning.levels import dither, must_round
from stimtrain.control.planning.trimming import trim

from stimtrain import Electrodes, Noise, RateTissue, digits
from stimtrain.control.planning.descent import Descent, Stepper
from stimtrain.control.planning.loss import PlanLoss
from stimtrain.control.planning.plan import Plan
from stimtrain.control.planning.settings import DescentSettings, EffortSettings, Settings
from stimtrain.estimation.base import Bench
from stimtrain.model.network import Network


def descent_for(limits=(-0.2, 0.2), **options):
    task = digits()
    rule, electrodes = task.physics.rule, Electrodes(100, limits, **options)
    bench = Bench(task, rule, electrodes, Noise(), None, np.random.default_rng(5), "cpu", lambda *_: None)
    return Descent(bench, task.naive_network(seed=21), rule)


def random_plan(top, cycles, by_rates):
    controls = torch.as_tensor(np.random.default_rng(6).uniform(0, top, (40, 100)), dtype=torch.float32)
    return Plan.starting_from(controls, 100, by_rates).stretched(cycles)


def true_peak_rate(descent, plan):
    """Cycle by cycle from rest, without the planner's roll-out."""
    tissue = RateTissue(descent.estimate, descent.rule)
    stimuli = plan.controls.double().repeat_interleave(plan.lengths, 0).numpy()
    return max(tissue.stimulate(stimulus).max() for stimulus in stimuli)


@pytest.mark.parametrize(("levels", "positive_only"), [(2, True), (2, False), (5, False)])
def test_dithering_sends_only_levels_whose_sum_follows_the_plan(levels, positive_only):
    bench = descent_for(levels=levels, positive_only=positive_only).bench
    low, owed, sent = bench.electrodes.low, None, []
    wanted = torch.as_tensor(np.random.default_rng(1).uniform(low, 0.2, (200, 100)))
    for amplitudes in wanted:
        level, owed = dither(amplitudes, owed, bench)
        sent.append(level)
    assert np.unique(sent) == pytest.approx(np.linspace(low, 0.2, levels))
    assert (torch.stack(sent) - wanted).cumsum(0).abs().max() <= (0.2 - low) / (levels - 1)


def test_dithering_leaves_levels_alone_and_switches_equal_electrodes_out_of_step():
    bench, owed, sent = descent_for(levels=2, positive_only=True).bench, None, []
    wanted = torch.tensor([0.0, 0.2] + [0.05] * 98, dtype=torch.float64)
    for _ in range(40):
        level, owed = dither(wanted, owed, bench)
        sent.append(level.numpy())
    on = np.array(sent) > 0
    assert on.mean(0).tolist() == [0, 1] + [0.25] * 98
    assert on.mean(1).max() < 0.5


def test_a_short_plan_is_made_of_levels_and_a_long_one_is_left_to_dithering():
    descent = descent_for(levels=2, positive_only=True)
    short, long = (descent(random_plan(0.1, cycles, False), 10, 0.4).plan for cycles in (60, 200))
    assert must_round(short, descent.bench.electrodes)
    assert short.controls.unique().tolist() == pytest.approx([0, 0.2])
    assert len(long.controls.unique()) > 100


@pytest.mark.slow
def test_descent_finds_its_way_back_from_a_plan_that_ignites_the_network():
    descent, plan = descent_for(positive_only=True), random_plan(0.25, 400, False)
    assert true_peak_rate(descent, plan) > 0.55
    assert true_peak_rate(descent, descent(plan, 100).plan) < 0.55


def test_only_borrowed_weights_give_a_gradient_to_synapses_onto_inhibitory_neurons_that_reach_nothing():
    descent, plan = descent_for(), random_plan(0.0, 40, True)
    naive = descent.estimate
    dead = Network(naive.weights.clamp_min(0), naive.mask, naive.signs)
    loss_of, pulls = PlanLoss(descent.bench, dead, descent.rule, plan, 0.0), []
    for borrowed in (0.0, 0.4):
        loss_of.borrowed = borrowed
        loss = loss_of(plan.controls.requires_grad_())
        pulls.append(torch.autograd.grad(loss, loss_of.trajectory.weights)[0][-1, 80:].abs().max())
    assert pulls[0] == 0
    assert pulls[1] > 0.01


@pytest.mark.slow
def test_the_search_finds_a_plan_that_separates_the_digits_with_weak_stimuli():
    descent = descent_for((-0.1, 0.1))
    outcome, _ = HorizonSearch(descent, 1000, segments=40, steps=700)(450, rounds=3)
    assert descent.bench.task.assess(outcome.weights.double()).metrics["margin"] > 0.02


def test_successive_halving_keeps_the_best_start_in_twice_as_many_descents():
    losses = []

    class Idle(Descent):
        def __call__(self, plan, *_, **__):
            outcome = super().__call__(plan, steps=0)
            losses.append(outcome.loss)
            return outcome

    real = descent_for()
    best = best_of_starts(HorizonSearch(Idle(real.bench, real.estimate, real.rule), 1000, 5, 0), 200, 0)
    assert len(set(losses[:16])) == 16
    assert len(losses) == 31
    assert best.loss == pytest.approx(min(losses[:16]), rel=1e-4)


@pytest.mark.slow
def test_the_plan_that_halving_keeps_is_split_finer_and_separates_the_digits_on_the_tissue():
    descent = replace(descent_for(), settings=Settings(effort=EffortSettings(starts=2)))
    outcome, works = halving_search(HorizonSearch(descent, 1000, 20, 200), 300, rounds=1)
    assert works
    assert len(outcome.plan.lengths) > 40
    network = descent.bench.task.naive_network(seed=21)
    tissue = RateTissue(descent.estimate, descent.rule)
    for rates in outcome.plan.controls.double().repeat_interleave(outcome.plan.lengths, 0):
        tissue.stimulate(network.stimulation_for(rates, -0.2, 0.2).numpy())
        network.weights = torch.as_tensor(tissue.true_weights())
    assert descent.bench.task.assess(network.weights).metrics["margin"] > 0.025


def test_the_steps_of_one_cycle_improve_a_finished_descent():
    descent = descent_for()
    converged = descent(random_plan(0.1, 150, True), 700, explore=1.0, borrow=True).plan
    assert improve(descent, converged, 150, is_rough=False).loss < 0.999 * descent(converged, 0).loss


def test_trimming_ends_on_a_shorter_plan_that_works_and_within_the_budget_or_on_none():
    descent = descent_for()
    roomy = descent(random_plan(0.1, 340, True), 500, explore=1.0, borrow=True).plan
    edge = trim(descent, roomy, 1000, 300).plan
    assert edge.cycles < 0.95 * roomy.cycles
    assert descent.bench.task.is_learned(descent(edge, 0).weights.double())
    assert trim(descent, roomy.stretched(120), 125, 100) is None


def test_the_loss_that_a_descent_reports_is_without_borrowed_weights():
    descent = descent_for()
    outcome = descent(random_plan(0.1, 40, True), 10, 0.004, borrow=True)
    loss_of = PlanLoss(descent.bench, descent.estimate, descent.rule, outcome.plan, 0.0)
    assert outcome.loss == pytest.approx(loss_of(outcome.plan.controls).item(), rel=1e-3)
    assert outcome.history[0] != pytest.approx(outcome.loss, rel=1e-2)


def test_the_highest_drive_bounds_planned_rates_from_where_it_was_released():
    descent = replace(descent_for(), settings=Settings(descent=DescentSettings(highest_drive=0.5)))
    highest = Stepper(descent, random_plan(0.1, 40, by_rates=True)).loss_of.highest_rates
    assert highest.numpy() == pytest.approx(0.5 / 1.5, abs=1e-4)
