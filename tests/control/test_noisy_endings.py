"""How plans are sized and ended under noise, and how a classification ends once none would improve it."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
from doubles import Rig
from stimtrain.control.planning.horizon import HorizonSearch
from stimtrain.control.planning.replanning import Replanner
from stimtrain.control.planning.state import State
from stimtrain.estimation.verdict import Verdict
from stimtrain.tasks.joint import Joint
from stimtrain.training.stopping.learned import LearnedTest

from stimtrain import Association, Classification, Electrodes, Lookahead, Noise, RateTissue, train
from stimtrain.control.planning.descent import Descent, Outcome
from stimtrain.control.planning.loss import PlanLoss
from stimtrain.control.planning.plan import Plan
from stimtrain.estimation.base import Bench
from stimtrain.model.network import Network
from stimtrain.model.rollout import roll_out

N, HORIZON = 12, 40
EXACT, COUNTED = Noise(), Noise(counting=True)


def two_classes(**options):
    options |= {"input_channels": "0-1", "output_channels": "2-3", "n_neurons": N, "encoding": "direct"}
    return Classification(np.eye(2), ["a", "b"], test_features=[[0.9, 0.1]], test_labels=["a"], **options)


def bench_for(noise, task=None, cycles=0):
    task = task or Association([[1]], [[1]], copies=2, n_neurons=N)
    electrodes, rng = Electrodes(N, (-0.2, 0.2)), np.random.default_rng(100)
    return Bench(task, task.physics.rule, electrodes, noise, None, rng, "cpu", cycles=lambda: cycles)


def search_for(noise, loss, works_from=np.inf, task=None, cycles=0):
    """A search whose descents end at `loss(cycles)`, and teach the task from so many cycles on."""

    class Scripted(Descent):
        def __call__(self, plan, steps, *_, **__):
            return Outcome(plan, loss(plan.cycles), torch.full((N, N), float(plan.cycles)), [])

        def works(self, weights):
            return bool(weights.min() >= works_from)

    bench = bench_for(noise, task, cycles)
    return HorizonSearch(Scripted(bench, bench.task.naive_network(100), bench.rule), 400, 40, 10)


def following(search, cycles, **known):
    return State(search.random_plan(cycles, strong=False), **known)


def run_out(search):
    """The state after the last cycle of a plan that was never predicted to work."""
    state = following(search, 1)
    return replace(state, plan=state.plan.advanced())


@pytest.mark.parametrize(("noise", "cycles"), [(EXACT, 400), (COUNTED, HORIZON // 2)])
def test_under_noise_a_later_plan_is_kept_short_though_a_longer_one_would_end_better(noise, cycles):
    search = search_for(noise, lambda cycles: 2 - cycles / 400)
    replanner = Replanner(search, HORIZON, 7, 5)
    assert replanner(State(), alarmed=False)[0].cycles_left == 400
    assert replanner(run_out(search), alarmed=False)[0].cycles_left == cycles


@pytest.mark.parametrize(("noise", "cycles"), [(EXACT, 400), (COUNTED, HORIZON)])
def test_under_noise_more_cycles_must_be_worth_their_time_if_no_plan_works(noise, cycles):
    outcome, works = search_for(noise, lambda cycles: 1 - 1e-5 * cycles)(HORIZON, 7)
    assert (outcome.plan.cycles, works) == (cycles, False)


@pytest.mark.parametrize(
    ("noise", "left", "is_prolonged"),
    [(EXACT, 3, True), (COUNTED, 3, False), (EXACT, 30, True), (COUNTED, 30, True)],
)
def test_under_noise_a_plan_that_falls_short_is_prolonged_early_but_not_at_its_end(noise, left, is_prolonged):
    search = search_for(noise, lambda cycles: 0.1)
    state = following(search, left, loss=0.01, loss_when_accepted=0.01, whole_cycles=HORIZON)
    longer = search.descent(state.plan.stretched(left + 5), 0)
    with mock.patch("stimtrain.control.planning.replanning.move_horizon", return_value=(longer, None)):
        state, _ = Replanner(search, HORIZON, 7, 5)(state, alarmed=False)
    assert (state.cycles_left, state.whole_cycles) == (left + 5 * is_prolonged, HORIZON + 5 * is_prolonged)


@pytest.mark.parametrize(
    ("noise", "is_fitted", "cycles"), [(COUNTED, True, 49), (COUNTED, False, 40), (EXACT, True, 40)]
)
def test_the_first_plan_has_cycles_to_spare_on_a_tissue_fitted_under_noise(noise, is_fitted, cycles):
    descent = search_for(noise, lambda cycles: 0.1, works_from=HORIZON).descent
    estimate, controller = descent.estimate, Lookahead(horizon=HORIZON, search_rounds=0)
    if is_fitted:
        parts = estimate.weights, estimate.mask, estimate.signs, estimate.activation
        estimate = Network(*parts, torch.eye(N), torch.zeros(N))
    controller.attach(descent.bench)
    with mock.patch("stimtrain.control.lookahead.Descent", type(descent)):
        controller.plan(estimate, descent.rule, 400)
    assert (controller.forecast().cycles_left, controller.forecast().works) == (cycles - 1, True)


@pytest.mark.parametrize(
    ("task", "share", "improves"),
    [
        (two_classes(), 0.5, True),
        (two_classes(), 0.95, False),
        (two_classes(lasts=10), 0.95, True),  # its plans' losses hold more than the objective
        (Joint(two_classes(), two_classes()), 0.95, True),
    ],
)
def test_a_later_plan_improves_if_it_ends_well_below_the_present_loss(task, share, improves, monkeypatch):
    search = search_for(COUNTED, lambda cycles: 5.0, task=task)  # what the plan itself costs does not count
    present_and_planned = iter([1.0, share])
    monkeypatch.setattr(type(task), "objective", lambda _: lambda weights: next(present_and_planned))
    replanner = Replanner(search, HORIZON, 0, 5)
    state, _ = replanner(run_out(search), alarmed=False)
    assert state.improves == improves
    assert replanner(state, alarmed=False)[0].improves  # it is said only of a plan that was just found


@pytest.mark.parametrize(("is_fitted", "cycles"), [(True, 18), (False, 4)])
def test_on_a_fitted_tissue_a_sequel_is_not_trimmed_to_what_just_works(is_fitted, cycles):
    search = search_for(COUNTED, lambda cycles: 0.0, works_from=1, cycles=200)
    state, _ = Replanner(search, HORIZON, 7, 5, is_fitted)(run_out(search), alarmed=False)
    assert state.cycles_left == cycles


@pytest.mark.parametrize(
    ("loss", "is_fitted", "improves"), [(0.1, True, True), (0.5, True, False), (0.5, False, True)]
)
def test_on_a_fitted_tissue_an_association_is_given_up_if_no_sequel_comes_near(loss, is_fitted, improves):
    search = search_for(COUNTED, lambda cycles: loss, cycles=200)
    assert Replanner(search, HORIZON, 7, 5, is_fitted)(run_out(search), False)[0].improves == improves


def test_a_run_that_an_earlier_budget_cut_short_goes_on_with_a_long_plan():
    search = search_for(COUNTED, lambda cycles: 1 - cycles / 100, cycles=4)
    state, _ = Replanner(search, HORIZON, 0, 5, True)(replace(run_out(search), loss=0.9), alarmed=False)
    assert (state.cycles_left, state.improves) == (HORIZON // 2, True)


@pytest.mark.parametrize(("spent", "longest"), [(0, HORIZON), (15, HORIZON - 15), (HORIZON, 20)])
def test_on_a_fitted_tissue_a_plan_grows_no_further_than_the_horizon(spent, longest):
    search = search_for(COUNTED, lambda cycles: 2 - cycles / 40, cycles=spent)
    state = following(search, 20, loss=0.01, loss_when_accepted=0.01, whole_cycles=HORIZON)
    assert Replanner(search, HORIZON, 7, 5, True)(state, alarmed=False)[0].cycles_left == longest


def test_a_receding_plan_is_stretched_back_to_the_horizon_until_it_neither_gains_nor_promises(monkeypatch):
    task, present_and_planned = two_classes(), iter([1.0, 0.5, 0.8, 0.9, 0.85, 0.9])
    task.recedes = True
    monkeypatch.setattr(Classification, "objective", lambda _: lambda weights: next(present_and_planned))
    replanner, state, seen = Replanner(search_for(COUNTED, lambda _: 1.0, task=task), 12, 7, 5), State(), []
    for _ in range(5):
        state, _ = replanner(state, alarmed=False)
        seen.append((state.cycles_left, state.improves))
        state = replace(state, plan=state.plan.advanced())
    assert seen == [(12, True), (11, True), (12, True), (11, True), (12, False)]


def test_a_plan_is_judged_both_before_and_after_the_probes_of_the_test():
    task = Association([[1]], [[1]], copies=2, n_neurons=N)
    network, rule, probes = task.naive_network(100), task.physics.rule, torch.full((3, N), 0.3).double()
    task.objective, task.test_probes = lambda: lambda weights: weights.square().sum(), (probes, 1.0)
    plan = Plan.starting_from(torch.zeros(1, N), N, True)
    loss = PlanLoss(bench_for(COUNTED, task), network, rule, plan)
    value, before = loss(plan.controls), loss.final_weights().double()
    after = roll_out(network.with_weights(before), rule, probes)
    assert after.norm() > 1.2 * before.norm()
    assert float(value) == pytest.approx(float(before.square().sum() + after.square().sum()) / 2, rel=0.01)


def on_rigid_tissue(**options):
    task = two_classes()
    rule = task.physics.rule.replace(gain=1e-9)
    rig = Rig(RateTissue(task.naive_network(100), rule, noise=COUNTED, seed=100))
    controller = Lookahead(horizon=4, search_rounds=0, segments=2, steps=2, review_steps=1)
    options = {"controller": controller, "rule": rule, "noise": COUNTED, "cycles": 9} | options
    return rig, train(task, rig, seed=100, report=False, **options)


def test_a_classification_that_no_plan_improves_ends_unlearned_and_is_still_scored():
    rig, result = on_rigid_tissue()
    assert (result.status, result.success, result.learned_at) == ("finished", False, None)
    assert result.cycles == rig.cycles == 4
    assert "is predicted to raise the accuracy" in result.reason
    assert result.metrics["accuracy"] < 0.7
    assert "test_accuracy" in result.metrics


def test_it_gets_a_last_look_which_may_still_confirm_it():
    with mock.patch.object(LearnedTest, "__call__", lambda _, last=False: Verdict(last, "recorded accuracy")):
        result = on_rigid_tissue()[1]
    assert (result.success, result.learned_at, result.cycles) == (True, 4, 4)


def test_it_spends_its_whole_budget_if_asked_to():
    assert on_rigid_tissue(stop_when_learned=False)[1].cycles == 9


def test_a_plan_pays_for_each_cycle_of_activity():
    task = two_classes()
    descent = search_for(COUNTED, lambda cycles: 0.0, task=task).descent
    plan = Plan.starting_from(torch.full((2, task.n_neurons), 0.1), task.n_neurons, True).stretched(10)
    losses = []
    for task.activity_price in (0, 2):
        loss = PlanLoss(replace(descent.bench, task=task), descent.estimate, task.physics.rule, plan)
        losses.append(float(loss(plan.controls)))
    assert losses[1] - losses[0] == pytest.approx(2 * 10 * 0.1**2, rel=1e-3)


@pytest.mark.parametrize(
    ("cycles", "before", "improves"), [(30, 0.9, False), (30, 1.1, True), (5, 0.9, True)]
)
def test_a_promised_gain_is_not_believed_after_a_sequel_that_brought_none(
    cycles, before, improves, monkeypatch
):
    task, present_and_planned = two_classes(), iter([1.0, 0.1])
    search = search_for(COUNTED, lambda cycles: 0.1, task=task)
    monkeypatch.setattr(Classification, "objective", lambda _: lambda weights: next(present_and_planned))
    state = replace(run_out(search), whole_cycles=cycles, objective_before=before)
    assert Replanner(search, HORIZON, 0, 5)(state, alarmed=False)[0].improves == improves
