import pytest
import torch

from stimtrain.control.loss import Infeasibility
from stimtrain.control.rollout import Trajectory
from stimtrain.model.activation import Activation


def penalty(compiled, *parts):
    return Infeasibility(Activation(), (0.8, -0.18, 0.2), (0.05, 1.25), compiled)(Trajectory(None, *parts))


@pytest.mark.parametrize("compiled", [True, False])
def test_only_what_passes_a_limit_is_charged(compiled):
    rates = torch.tensor([[0.0, 0.0, 0.2], [0.5, 0.0, 0.0]])
    currents = torch.tensor([[0.28, 0.1, 0.1], [0.5, 0.0, 0.0]])
    value = penalty(compiled, rates, currents, torch.tensor([0.7, 1.0]))
    assert value.item() == pytest.approx(0.05 * 0.2**2 + 1.25 * (0.1**2 + 0.3**2))


@pytest.mark.parametrize("compiled", [True, False])
def test_the_gradient_matches_finite_differences(compiled):
    draws = torch.rand(3, 6, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    parts = [part.requires_grad_() for part in (0.4 * draws[0], 0.5 * draws[1], 0.5 + draws[2, 0])]
    assert torch.autograd.gradcheck(lambda *x: 3 * penalty(compiled, *x), parts)
