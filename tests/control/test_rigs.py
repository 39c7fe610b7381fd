"""The controllers on arrays and under limits. Estimates are given."""

import numpy as np
import pytest
import torch
from planning import ASSEMBLIES, attached, follow, two_pairs

from stimtrain import Electrodes, InputError
from stimtrain.control.greedy import GreedyController
from stimtrain.control.lookahead import Lookahead
from stimtrain.control.paper import PaperController
from stimtrain.control.planning.dose import DoseLimit
from stimtrain.model.network import Network
from stimtrain.tissue.electrodes import groups

PAIRS = two_pairs()


def quick(**options):
    return Lookahead(**{"horizon": 40, "steps": 100, "segments": 8, "review_steps": 5} | options)


def behind_an_array():
    """Each of four electrodes drives two cells, in another order, whose thresholds are raised."""
    naive = ASSEMBLIES.naive_network()
    reach, bias = 1.5 * groups(8)[:, [2, 0, 3, 1]], torch.full((8,), -0.05)
    network = Network(naive.weights, naive.mask, naive.signs, naive.activation, reach, bias)
    return network, Electrodes(8, (-0.4, 0.4), count=4, positive_only=True)


@pytest.mark.parametrize("make", [quick, GreedyController, PaperController])
def test_every_controller_teaches_through_an_array(make):
    network, electrodes = behind_an_array()
    sent, _, trained = follow(attached(make(), ASSEMBLIES, network, electrodes=electrodes), network, 25)
    assert sent.shape[1] == 4
    assert sent.min() >= 0
    assert ASSEMBLIES.cost(trained.weights) < 0.8 * ASSEMBLIES.cost(network.weights)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"count": 4}, "one for each"), ({"reach": groups(8)}, "one for each"), ({"levels": 3}, "levels")],
)
def test_plans_of_rates_are_refused_where_they_cannot_apply(options, cause):
    with pytest.raises(InputError, match=f"controller.variables=rates.*{cause}"):
        attached(Lookahead(variables="rates"), ASSEMBLIES, electrodes=Electrodes(8, (-0.4, 0.4), **options))
    with pytest.raises(InputError, match=r"controller\.variables.*stimulation.*rates.*auto"):
        Lookahead(variables="weights")


@pytest.mark.parametrize("variables", ["rates", "stimulation"])
def test_no_rate_exceeds_the_highest_that_the_belief_allows(variables):
    peaks = []
    for highest in (np.inf, 0.2):
        controller = attached(quick(horizon=120, variables=variables), PAIRS, highest_rate=highest)
        peaks.append(follow(controller, PAIRS.naive_network(), 120)[1].max())
        assert controller.diagnostics()["control/planned_loss"] < 1
    assert peaks[0] > 0.22
    assert 0.17 < peaks[1] <= 0.2


def test_two_pairs_are_learned_by_excitation_within_a_total_dose():
    task = PAIRS
    electrodes = Electrodes(40, (-0.2, 0.2), positive_only=True)
    electrodes.total = 4.0
    controller = attached(quick(horizon=140, segments=12, steps=250), task, electrodes=electrodes)
    sent, _, trained = follow(controller, task.naive_network(100), 400)
    assert 3.9 < sent.abs().sum(1).max() <= 4 + 1e-9
    assert task.assess(trained.weights).metrics["margin"] > 0.028


def test_a_plan_of_rates_pays_for_the_dose_that_it_needs():
    electrodes, doses = Electrodes(8, (-0.4, 0.4)), []
    for electrodes.total in (np.inf, 1.0):
        controller = attached(quick(variables="rates"), ASSEMBLIES, electrodes=electrodes)
        sent = controller.plan(ASSEMBLIES.naive_network(), controller.bench.rule, 100)
        doses.append(controller.snapshot()["outcome"]["plan"]["controls"].sum(1).max())
    assert sent.abs().sum() <= 1 + 1e-9
    assert doses[1] < 0.9 * doses[0]


def test_a_row_is_projected_onto_the_nearest_within_the_dose():
    electrodes, rows = Electrodes(3, (-1, 1)), torch.tensor([[0.5, -0.3, 0.05], [0.1, -0.2, 0.0]])
    electrodes.total = 0.6
    DoseLimit(electrodes, rows).project(rows)
    torch.testing.assert_close(rows, torch.tensor([[0.4, -0.2, 0.0], [0.1, -0.2, 0.0]]))
