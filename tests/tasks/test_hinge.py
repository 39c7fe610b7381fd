import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from stimtrain.model.activation import Activation
from stimtrain.tasks.digits import digits
from stimtrain.tasks.hinge import CurrentHinge

TASK = digits(40)


def hinge(activation=TASK.physics.activation, **options):
    return CurrentHinge(TASK.inputs, TASK.lit, TASK.output_channels, activation, tolerance=1e-13, **options)


def weights_with_norm(seed, norm):
    weights = TASK.naive_network(seed).weights
    return (norm * weights / torch.linalg.matrix_norm(weights, 2)).requires_grad_()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1000),
    norm=st.floats(0.1, 1.4),
    activation=st.sampled_from([Activation(), Activation.relu()]),
)
def test_the_compiled_hinge_gives_the_values_and_gradients_of_the_plain_one(seed, norm, activation):
    results = []
    for compiled in (False, True):
        objective, weights = hinge(activation, compiled=compiled), weights_with_norm(seed, norm)
        values = torch.stack([objective(scale * weights) for scale in (0.9, 1.0)])  # the second starts warm
        (values @ torch.tensor([2.0, -3.0]).double()).backward()
        results.append((values, weights.grad))
    torch.testing.assert_close(*results, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("norm", [0.5, 1.3])
def test_the_gradient_matches_finite_differences(norm):
    assert torch.autograd.gradcheck(lambda w: hinge()(w), weights_with_norm(0, norm), fast_mode=True)


@pytest.mark.parametrize("compiled", [False, True])
def test_with_a_limit_on_the_norm_loops_are_charged_and_feedforward_paths_are_not(compiled):
    inputs, lit = torch.tensor([[0.2, 0, 0, 0]]).double(), torch.tensor([[True]])
    weights = torch.zeros(4, 4).double()
    weights[1, 0] = 1.5

    def loss(**options):
        return float(CurrentHinge(inputs, lit, [1], Activation(), compiled=compiled, **options)(weights))

    assert loss(squared_norm=9.0) == 0 < min(loss(), loss(squared_norm=0.1))
    weights[2, 3] = weights[3, 2] = 0.9
    assert loss(squared_norm=9.0) > 0


def test_weights_that_pass_with_room_cost_nothing():
    weights = torch.zeros(3, 3, dtype=torch.float64)
    weights[1, 0] = 0.5
    inputs, lit = torch.tensor([[0.2, 0, 0]]), torch.tensor([[True, False]])
    value = CurrentHinge(inputs, lit, range(1, 1 + lit.shape[1]), Activation())(weights.requires_grad_())
    value.backward()
    assert value == 0
    assert not weights.grad.any()


@pytest.mark.parametrize("gain", [0.5, 2, 5])
@pytest.mark.parametrize(
    ("lit", "dark", "is_zero"), [(0.046, 0.004, True), (0.046, 0.0101, False), (0.0399, 0.004, False)]
)
def test_the_hinge_is_0_only_beyond_the_marks_whatever_the_curve(gain, lit, dark, is_zero):
    class Tanh(Activation):
        def forward(self, current):
            return torch.tanh(gain * current).relu()

    inputs, weights = torch.tensor([[0.6 / gain, 0, 0]]).double(), torch.zeros(3, 3).double()
    weights[1:, 0] = torch.tensor([lit, dark]).atanh() / gain / Tanh()(inputs)[0, 0]
    assert (CurrentHinge(inputs, torch.tensor([[True, False]]), [1, 2], Tanh())(weights) == 0) == is_zero
