import math

import pytest
import torch

from stimtrain.control.adam import MEMORY, MOMENTUM, Adam

both_paths = pytest.mark.parametrize("compiled", [True, False])


@both_paths
def test_it_follows_torchs_adam_on_unit_gradients_within_bounds(compiled):
    draws = torch.randn(31, 4, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    ours, theirs = 0.1 * draws[0], 0.1 * draws[0]
    adam, reference = Adam(ours, -0.2, 0.3, compiled), torch.optim.Adam([theirs], 0.05, (MOMENTUM, MEMORY))
    for scale, gradient in enumerate(draws[1:], 1):
        adam.step(scale * gradient, 0.05)
        theirs.grad = gradient / gradient.norm()
        reference.step()
        theirs.clamp_(-0.2, 0.3)
    assert (theirs == -0.2).any()
    torch.testing.assert_close(ours, theirs)


@both_paths
@pytest.mark.parametrize("entry", [0, math.inf, math.nan])
def test_a_gradient_without_a_direction_moves_nothing(compiled, entry):
    values = torch.tensor([0.1, 0.2])
    Adam(values, 0, 1, compiled).step(torch.tensor([entry, 0.0]), 0.05)
    assert values.tolist() == pytest.approx([0.1, 0.2])
