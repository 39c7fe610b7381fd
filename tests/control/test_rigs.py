"""The controllers on arrays and under limits, and how the look-ahead revises a plan. Estimates are given."""

import copy

import numpy as np
import pytest
import torch
from stimtrain.control.planning.horizon import HorizonSearch
from stimtrain.control.planning.one_cycle import linearise

from stimtrain import Association, Electrodes, InputError, Noise, Structure
from stimtrain.control.greedy import GreedyController
from stimtrain.control.lookahead import Lookahead
from stimtrain.control.paper import PaperController
from stimtrain.control.planning.descent import Descent
from stimtrain.control.planning.dose import DoseLimit
from stimtrain.control.planning.settings import ReplanningSettings, Settings
from stimtrain.estimation.base import Bench
from stimtrain.model.network import Network
from stimtrain.model.rollout import roll_out, trajectory
from stimtrain.tissue.electrodes import groups

ASSEMBLIES = Structure(0.04 * np.kron(np.eye(2), np.ones((4, 4))))
PAIRS = Association([[1, 0], [0, 1]], [[1, 0], [0, 1]], copies=6, n_neurons=40)


def quick(**options):
    return Lookahead(**{"horizon": 40, "steps": 100, "segments": 8, "search_rounds": 3} | options)


def attached(controller, task, electrodes=None, noise=None, probe=None):
    electrodes = electrodes or Electrodes(task.n_neurons, task.physics.stimulation_range)
    bench = Bench(task, task.physics.rule, electrodes, noise or Noise(), probe, np.random.default_rng(0))
    controller.attach(bench)
    return controller


def follow(controller, network, cycles, until=0):
    """Apply a plan `until` so many cycles are left. Return the stimuli, the rates and the network."""
    rule, sent, rates = controller.bench.rule, [], []
    for left in range(cycles, 0, -1):
        sent.append(controller.plan(network, rule, left))
        rates.append(network(sent[-1]))
        network = network.with_weights(rule.step(network.weights, rates[-1], network.signs, network.mask))
        if controller.forecast() and controller.forecast().cycles_left <= until:
            break
    return torch.stack(sent), torch.stack(rates), network


def behind_an_array():
    """Each of four electrodes drives two cells, in another order, whose thresholds are raised."""
    naive = ASSEMBLIES.naive_network()
    reach, bias = 1.5 * groups(8)[:, [2, 0, 3, 1]], torch.full((8,), -0.05)
    network = Network(naive.weights, naive.mask, naive.signs, naive.activation, reach, bias)
    return network, Electrodes(8, (-0.4, 0.4), count=4, positive_only=True)


@pytest.mark.parametrize("make", [quick, GreedyController, PaperController])
def test_every_controller_teaches_through_an_array(make):
    network, electrodes = behind_an_array()
    sent, _, trained = follow(
        attached(make(), ASSEMBLIES, electrodes, probe=lambda u: network(u)), network, 25
    )
    assert sent.shape[1] == 4
    assert sent.min() >= 0
    assert ASSEMBLIES.cost(trained.weights) < 0.8 * ASSEMBLIES.cost(network.weights)


def test_one_cycle_s_score_allows_for_reach_and_bias():
    (network, electrodes), amplitudes = behind_an_array(), torch.tensor([[0.3, 0.0, 0.1, 0.02]])
    bench = attached(GreedyController(), ASSEMBLIES, electrodes).bench
    scored = linearise(bench, network, bench.rule, 0, 0).score(amplitudes)
    torch.testing.assert_close(scored.rates, network(amplitudes.double()).float(), atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"count": 4}, "one for each"), ({"reach": groups(8)}, "one for each"), ({"levels": 3}, "levels")],
)
def test_plans_of_rates_are_refused_where_they_cannot_apply(options, cause):
    with pytest.raises(InputError, match=f"controller.variables=rates.*{cause}"):
        attached(Lookahead(variables="rates"), ASSEMBLIES, Electrodes(8, (-0.4, 0.4), **options))
    with pytest.raises(InputError, match="auto, rates, stimulation"):
        Lookahead(variables="weights")


@pytest.mark.parametrize("variables", ["rates", "stimulation"])
def test_no_rate_exceeds_the_task_s_highest(variables):
    task, peaks = copy.copy(PAIRS), []
    for task.highest_rate in (np.inf, 0.2):
        controller = attached(quick(horizon=120, search_rounds=0, review_steps=0, variables=variables), task)
        peaks.append(follow(controller, task.naive_network(), 120)[1].max())
        assert controller.diagnostics()["control/planned_loss"] < 1
    assert peaks[0] > 0.22
    assert 0.18 < peaks[1] <= 0.2


def test_two_pairs_are_learned_by_excitation_within_a_total_dose():
    task = PAIRS
    electrodes = Electrodes(40, (-0.2, 0.2), positive_only=True)
    electrodes.total = 4.0
    controller = attached(Lookahead(140, search_rounds=3, segments=12, steps=250), task, electrodes)
    sent, _, trained = follow(controller, task.naive_network(100), 400)
    assert 3.9 < sent.abs().sum(1).max() <= 4 + 1e-9
    assert task.assess(trained.weights).metrics["margin"] > 0.028


def test_a_plan_of_rates_pays_for_the_dose_that_it_needs():
    electrodes, doses = Electrodes(8, (-0.4, 0.4)), []
    for electrodes.total in (np.inf, 1.0):
        controller = attached(quick(search_rounds=0, variables="rates"), ASSEMBLIES, electrodes)
        sent = controller.plan(ASSEMBLIES.naive_network(), controller.bench.rule, 100)
        doses.append(controller.snapshot()["plan"]["controls"].sum(1).max())
    assert sent.abs().sum() <= 1 + 1e-9
    assert doses[1] < 0.9 * doses[0]


def test_a_row_is_projected_onto_the_nearest_within_the_dose():
    electrodes, rows = Electrodes(3, (-1, 1)), torch.tensor([[0.5, -0.3, 0.05], [0.1, -0.2, 0.0]])
    electrodes.total = 0.6
    DoseLimit(electrodes, rows).project(rows)
    torch.testing.assert_close(rows, torch.tensor([[0.4, -0.2, 0.0], [0.1, -0.2, 0.0]]))


def test_a_task_that_must_last_passes_all_through_its_rest():
    task, passed = copy.copy(PAIRS), {}
    network, rule = task.naive_network(101), task.physics.rule
    for task.lasts in (0, 120):
        descent = Descent(attached(quick(), task).bench, network, rule, variables="stimulation")
        plan = descent(HorizonSearch(descent, 200, 12, 0).random_plan(200, False), 300, explore=1.0).plan
        trained = roll_out(network, rule, plan.controls.repeat_interleave(plan.lengths, 0))
        rested = (s.weights for s in trajectory(network.with_weights(trained), rule, torch.zeros(240, 40)))
        assert task.is_learned(trained)
        passed[task.lasts] = trained, all(map(task.is_learned, rested))
    assert [lasted for _, lasted in passed.values()] == [False, True]
    assert [descent.works(trained) for trained, _ in passed.values()] == [False, True]


def test_a_plan_that_falls_behind_near_its_end_is_prolonged_until_it_works():
    learned = {}
    for prolonging in (0, 4):
        controller = quick(
            horizon=20, settings=Settings(replanning=ReplanningSettings(prolonging=prolonging))
        )
        attached(controller, ASSEMBLIES)
        network = follow(controller, ASSEMBLIES.naive_network(), 100, until=3)[2]
        network = follow(controller, network.with_weights(0.5 * network.weights), 100)[2]
        learned[prolonging] = ASSEMBLIES.is_learned(network.weights)
    assert learned == {0: False, 4: True}


def test_a_plan_is_fitted_into_a_budget_that_shrinks():
    network, controller = ASSEMBLIES.naive_network(), attached(Lookahead(30, 0, 4, 3), ASSEMBLIES)
    for budget in (100, 10):
        controller.plan(network, controller.bench.rule, budget)
    assert controller.forecast().cycles_left == 9


def test_a_snapshot_restores_the_plan_under_its_former_keys_too():
    network, first = ASSEMBLIES.naive_network(), attached(Lookahead(30, 0, 4, 10), ASSEMBLIES)
    first.plan(network, first.bench.rule, 30)
    now = first.snapshot()
    former = {key: now[key] for key in ("plan", "loss", "backoff")}
    former |= {"length": now["whole_cycles"], "promise": 0.01, "holding": False, "owed": None}
    second = attached(Lookahead(30, 0, 4, 10), ASSEMBLIES)
    second.restore(former | {"origin": now["first_weights"], "destination": now["final_weights"]})
    expected = now | {"loss_when_accepted": 0.01}
    torch.testing.assert_close(second.snapshot(), expected)
