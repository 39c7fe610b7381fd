import math

import numpy as np
import pytest
import torch

from stimtrain.tasks.stability import LeadingSingularValues, softplus_regularizer


def matrix(seed, n=30):
    return torch.tensor(np.random.default_rng(seed).normal(size=(n, n))) / n**0.5


def leading(weights, count):
    return torch.linalg.svdvals(weights)[:count]


def ranked(values):
    return values.sort(descending=True).values


def test_the_regularizer_follows_its_formula():
    rotation = torch.linalg.qr(matrix(0, 3)).Q
    expected = sum(2 / 10 * math.log1p(math.exp(10 * (value - 1))) for value in (0.5, 1, 1.5))
    assert float(softplus_regularizer(rotation * torch.tensor([0.5, 1, 1.5]))) == pytest.approx(expected)


@pytest.mark.parametrize("n", [3, 30])
def test_values_and_gradients_match_the_svd(n):
    weights = matrix(0, n).requires_grad_()
    ours, exact = ranked(LeadingSingularValues(5)(weights)), leading(weights, 5)
    torch.testing.assert_close(ours, exact)
    torch.testing.assert_close(
        *(torch.autograd.grad(values.pow(3).sum(), weights) for values in (ours, exact))
    )


def test_a_drifting_matrix_is_tracked_from_below():
    track, start, end = LeadingSingularValues(8), matrix(0), matrix(1)
    for share in np.linspace(0, 1, 100):
        weights = start.lerp(end, share)
        ours, exact = ranked(track(weights)), leading(weights, 8)
        assert (ours <= exact + 1e-12).all()
        assert ours[0] > 0.995 * exact[0]


def test_it_recovers_after_a_jump_from_zero():
    track, weights = LeadingSingularValues(8), matrix(1)
    zero = torch.zeros(30, 30).double().requires_grad_()
    track(zero).sum().backward()
    assert zero.grad.isfinite().all()
    for _ in range(50):
        values = track(weights)
    torch.testing.assert_close(ranked(values)[:3], leading(weights, 3))
