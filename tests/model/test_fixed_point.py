import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from stimtrain.model.activation import Activation
from stimtrain.model.fixed_point import ConvergenceError, Solver

PHI, RELU = Activation(), Activation.relu()
both_paths = pytest.mark.parametrize("compiled", [True, False], ids=["compiled", "plain"])


def problem(n=8, batch=(3,), seed=0):
    rng = np.random.default_rng(seed)
    weights = rng.normal(size=(n, n))
    weights *= 0.9 / np.linalg.norm(weights, 2)
    return torch.tensor(weights), torch.tensor(rng.uniform(-0.05, 0.2, (*batch, n)))


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def gradients(settle, weights, stimulation):
    leaves = weights.clone().requires_grad_(), stimulation.clone().requires_grad_()
    rates = settle(*leaves)
    return rates.detach(), *torch.autograd.grad((7 * rates).sin().sum(), leaves)


@both_paths
@pytest.mark.parametrize("seed", range(3))
def test_the_fixed_point_is_where_the_ode_ends(compiled, seed):
    weights, stimulation = problem(20, (), seed)

    def velocity(_, rates):
        drive = np.logaddexp(0, 250 * (weights.numpy() @ rates + stimulation.numpy())) / 250
        return drive / (1 + drive) - rates

    end = solve_ivp(velocity, (0, 200), np.zeros(20), "LSODA", rtol=1e-11, atol=1e-13).y[:, -1]
    np.testing.assert_allclose(Solver(compiled=compiled)(weights, stimulation, PHI).rates, end, atol=1e-9)


@both_paths
def test_a_linear_network_has_its_closed_form(compiled):
    weights, stimulation = tensor([[0, 0.5], [0.8, 0.1]]), tensor([1, 2])
    expected = torch.linalg.solve(torch.eye(2) - weights, stimulation)
    torch.testing.assert_close(Solver(compiled=compiled)(weights, stimulation, RELU).rates, expected)


@both_paths
def test_a_bistable_neuron_stays_where_it_starts(compiled):
    solver, weights, stimulation, start = (
        Solver(compiled=compiled),
        tensor([[3]]),
        tensor([-0.2]),
        tensor([1]),
    )
    assert solver(weights, stimulation, PHI).rates < 1e-12
    upper = np.roots([3, -2.2, 0.2]).max()  # r (1 + 3 r - 0.2) = 3 r - 0.2
    assert float(solver(weights, stimulation, PHI, start).rates) == pytest.approx(upper)
    assert start == 1


@both_paths
def test_implicit_gradients_match_unrolled_ones(compiled):
    def unrolled(weights, stimulation):
        rates = torch.zeros_like(stimulation)
        for _ in range(300):
            rates = PHI(rates @ weights.T + stimulation)
        return rates

    implicit = gradients(lambda *leaves: Solver(compiled=compiled)(*leaves, PHI).rates, *problem())
    torch.testing.assert_close(implicit, gradients(unrolled, *problem()), rtol=0, atol=1e-8)


@both_paths
@pytest.mark.parametrize("phi", [PHI, RELU], ids=["phi", "relu"])
def test_implicit_gradients_match_finite_differences(compiled, phi):
    solver = Solver(compiled=compiled, tolerance=1e-14, step=1)
    leaves = [leaf.requires_grad_() for leaf in problem(4, (2,))]
    assert torch.autograd.gradcheck(lambda *leaves: solver(*leaves, phi).rates, leaves, atol=1e-7, rtol=1e-5)


@pytest.mark.parametrize("phi", [PHI, RELU], ids=["phi", "relu"])
@pytest.mark.parametrize(("dtype", "atol"), [(torch.float64, 1e-9), (torch.float32, 1e-3)])
def test_the_compiled_path_matches_the_plain_one(phi, dtype, atol):
    weights, stimulation = (part.to(dtype) for part in problem(30, (2, 3)))
    compiled = gradients(lambda *leaves: Solver()(*leaves, phi).rates, weights, stimulation)
    plain = gradients(lambda *leaves: Solver(compiled=False)(*leaves, phi).rates, weights, stimulation)
    torch.testing.assert_close(compiled, plain, rtol=0, atol=atol)


@both_paths
@pytest.mark.parametrize("batch", [(), (0,), (2, 3)])
def test_batch_shapes_are_kept(compiled, batch):
    state = Solver(compiled=compiled)(*problem(batch=batch), PHI)
    assert (state.rates.shape, state.residual.shape, state.converged.shape) == ((*batch, 8), batch, batch)


@both_paths
@pytest.mark.parametrize("max_steps", [20, 3000], ids=["growing", "overflowing"])
def test_runaway_rates_raise(compiled, max_steps):
    with pytest.raises(
        ConvergenceError, match=f"rates of 1 of 2 stimuli did not settle in {max_steps} steps"
    ):
        Solver(compiled=compiled, max_steps=max_steps)(tensor([[2]]), tensor([[1], [-1]]), RELU)


@both_paths
def test_an_oscillation_is_reported_for_its_own_sample(compiled):
    weights, stimulation = tensor([[2.5, -3], [3, 0]]), tensor([[0.1, -0.5], [-1, 0.1]])
    state = Solver(compiled=compiled, strict=False, step=0.1, max_steps=1000)(weights, stimulation, RELU)
    assert state.converged.tolist() == [False, True]
    assert state.residual[0] > 1e-3
    assert state.rates.max() < 10


@both_paths
@pytest.mark.parametrize("spoiled", [0, 1], ids=["weights", "stimulation"])
def test_nan_never_counts_as_converged(compiled, spoiled):
    parts = problem(batch=(1,))
    parts[spoiled][0, 0] = torch.nan
    assert not Solver(compiled=compiled, strict=False)(*parts, PHI).converged.any()
    with pytest.raises(ConvergenceError, match="nan"):
        Solver(compiled=compiled)(*parts, PHI)


@pytest.mark.parametrize(
    "compiled",
    [True, False],
)
def test_nan_in_one_sample_leaves_the_others_to_settle(compiled):
    weights, stimulation = problem()
    stimulation[0, 0] = torch.nan
    state = Solver(compiled=compiled, strict=False)(weights, stimulation, PHI)
    assert state.converged.tolist() == [False, True, True]


@both_paths
def test_a_gradient_that_does_not_settle_raises(compiled):
    stimulation = tensor([0.01]).requires_grad_()
    state = Solver(compiled=compiled, max_steps=10)(tensor([[0.99]]), stimulation, RELU, start=tensor([1]))
    with pytest.raises(ConvergenceError, match="gradients"):
        state.rates.sum().backward()


@both_paths
def test_a_slow_network_has_a_gradient_in_single_precision(compiled):
    stimulation = torch.tensor([0.001], requires_grad=True)
    Solver(compiled=compiled)(torch.tensor([[0.97]]), stimulation, RELU).rates.sum().backward()
    assert float(stimulation.grad) == pytest.approx(1 / 0.03, rel=1e-3)
