import numpy as np
import pytest
import torch

from reproduction.descent import gradient_descent
from stimtrain.errors import InputError
from stimtrain.tasks.and_gate import AndGate


def gate(*synapses):
    weights = torch.zeros(4, 4, dtype=torch.float64)
    weights[3, :3] = torch.tensor(synapses, dtype=torch.float64)
    return weights


@pytest.mark.parametrize(
    ("synapses", "error"),
    [((1, 1, -1), 0), ((2, 2, -3), 0), ((0, 0, 0), 0.25), ((0.5, 0.5, 0), 0.125), ((1, 1, -0.9), 0.0075)],
)
def test_the_cost_is_the_mean_squared_error(synapses, error):
    assessment = AndGate().assess(gate(*synapses))
    assert assessment.metrics["mean_squared_error"] == pytest.approx(error, abs=1e-8)
    assert assessment.learned == (error == 0)
    assert float(AndGate().objective()(gate(*synapses))) == pytest.approx(4 * error, abs=1e-7)


def test_the_objective_has_a_gradient_when_the_output_is_silent():
    weights = gate(0.01, 0.01, -0.1).requires_grad_()
    assert not torch.autograd.grad(AndGate().cost(weights), weights)[0].any()
    (gradient,) = torch.autograd.grad(AndGate().objective()(weights), weights)
    assert gradient[3, :3].tolist() == pytest.approx([-2.16] * 3)


def test_only_three_small_synapses_exist():
    network = AndGate().naive_network(0)
    assert network.mask.nonzero().tolist() == [[3, 0], [3, 1], [3, 2]]
    assert network.weights[3].sign().tolist() == [1, 1, -1, 0]
    assert network.weights.abs().max() < 0.1


def test_gradient_descent_follows_the_cost_s_gradient_to_the_smallest_solution():
    start = gate(0.08, 0.05, -0.02).requires_grad_()
    gradient = torch.autograd.grad(AndGate().cost(start), start)[0] * (start != 0)
    path = gradient_descent(start.detach().numpy(), 0.01, 8000)
    assert path.shape == (8001, 4, 4)
    assert path[1] - path[0] == pytest.approx((-0.01 * gradient / gradient.norm()).numpy(), abs=1e-8)
    assert path[-1] == pytest.approx(gate(1, 1, -1).numpy(), abs=0.01)
    assert (path[:, 3, 2] <= 0).all()


def test_gradient_descent_stays_at_a_solution():
    assert np.array_equal(gradient_descent(gate(1, 1, -1).numpy(), 0.01, 2)[-1], gate(1, 1, -1))


def test_another_size_is_refused():
    with pytest.raises(InputError, match="exactly 4"):
        AndGate(5)
