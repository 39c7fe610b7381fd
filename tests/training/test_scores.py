import numpy as np
import pytest
import torch

import stimtrain
from stimtrain.model.network import relaxation_time
from stimtrain.training.history import Scores
from stimtrain.training.scoring.scores import Scorer


def test_the_iterative_relaxation_time_of_a_large_network_matches_the_dense_one():
    task = stimtrain.digits(220)
    weights, rates = 3 * task.naive_network().weights, np.full((1, 220), 0.05)
    found = Scorer(task.criteria()).dynamics(weights.numpy(), rates, rates[:0])[
        "dynamics/relaxation_time_stimulus"
    ]
    assert found == pytest.approx(
        float(relaxation_time(weights, torch.tensor(rates), task.physics.activation)), 1e-2
    )


@pytest.mark.parametrize("direction", [1, -1])
def test_a_step_straight_to_or_from_the_target_has_a_cosine_of_one(direction):
    task = stimtrain.Structure(0.1 * np.eye(4, k=-1))
    network = task.naive_network()
    before = network.weights.numpy()
    after = Scores(1, before + direction * 0.01 * (task.target.numpy() - before))
    assert Scorer(task.criteria()).alignment(before, after, network)["learning/cosine"] == pytest.approx(
        direction
    )
