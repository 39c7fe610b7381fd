import numpy as np
import pytest
import torch

from stimtrain.model.activation import Activation
from stimtrain.tasks.stability import instability, loop_gains

PHI = Activation()


def responses(rows, n):
    return torch.as_tensor(np.random.default_rng(0).uniform(0.03, 0.06, (rows, n)))


def test_the_gain_of_excitatory_weights_is_their_spectral_radius():
    weights = torch.as_tensor(np.random.default_rng(1).uniform(0, 0.06, (30, 30)))
    gains = loop_gains(weights, responses(2, 30), PHI)
    assert gains[:3] == pytest.approx(torch.linalg.eigvals(weights).abs().max().item(), rel=1e-3)


def test_feedforward_paths_do_not_count_however_strong():
    weights = torch.zeros(6, 6, dtype=torch.float64)
    weights[3:, :3] = 2.0
    assert loop_gains(weights, responses(2, 6), PHI).max() < 0.2


def test_mutual_inhibition_that_makes_a_response_bistable_counts():
    weights, rates = torch.tensor([[0, -1.3], [-1.3, 0]]), torch.tensor([[0.05, 0.03], [0.03, 0.05]])
    once_ended, disturbed = loop_gains(weights, rates, PHI).split([3, 2])
    assert once_ended.max() < 0.1
    assert disturbed == pytest.approx(1.3 * PHI.slope(rates[0]).prod().sqrt().item(), rel=1e-3)


def test_the_price_has_the_gradient_of_finite_differences():
    weights = torch.as_tensor(np.random.default_rng(2).normal(0.1, 0.2, (8, 8))).requires_grad_()
    assert instability(weights, responses(3, 8), PHI, 0.3) > 0
    assert torch.autograd.gradcheck(lambda w: instability(w, responses(3, 8), PHI, 0.3), weights)
