import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from stimtrain.control.planning.rollout import CompiledRollout, Rollout, Trajectory, make_rollout
from stimtrain.model.activation import Activation
from stimtrain.model.fixed_point import Solver
from stimtrain.model.network import Network
from stimtrain.model.protocol import roll_out
from stimtrain.model.rules import BCMRule, HebbianRule, OjaRule
from stimtrain.model.units import Units
from stimtrain.tasks.base import Physics
from stimtrain.tasks.digits import digits
from stimtrain.tasks.ring import Ring
from stimtrain.tissue.rate import RateTissue

SEGMENTS, EXACT = 5, Solver(1e-14, step=0.8)
RULES = [HebbianRule(bound=0.02), BCMRule(bound=0.02), OjaRule()]
GAINS = torch.linspace(0.7, 1.5, 40).double()


def modes(n):
    return torch.full((SEGMENTS, n), n**-0.5, dtype=torch.float64)


def controls(n, seed, by_rates):
    draws = torch.rand(SEGMENTS, n, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    return 0.02 + 0.3 * draws if by_rates else 0.4 * draws - 0.1


def random_gradients(trajectory, seed):
    generator = torch.Generator().manual_seed(seed)
    return Trajectory(*(torch.randn(part.shape, generator=generator).double() for part in trajectory))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), by_rates=st.booleans(), rule=st.sampled_from(RULES), varied=st.booleans())
def test_the_compiled_rollout_gives_the_values_and_gradients_of_the_plain_one(seed, by_rates, rule, varied):
    network, results = digits(40).naive_network(seed), []
    if varied:
        network.activation = Activation(torch.linspace(0.002, 0.05, 40), torch.linspace(2, 0, 40))
        network.plasticity_units = Units(
            0.5 + controls(40, seed, True)[0].outer(torch.arange(40.0) / 4), GAINS
        )
    options = {
        "rests": seed % 3,
        "waypoints": [2, SEGMENTS],
        "leak": 0.7,
        "slope_floor": 0.1,
        "solver": EXACT,
    }
    for kind in (Rollout, CompiledRollout):
        rollout = kind(network, rule, modes(40), by_rates=by_rates, **options)
        held = controls(40, seed, by_rates).requires_grad_()
        trajectory = rollout(held, torch.arange(1.0, 1 + SEGMENTS).double())
        gradient = torch.autograd.grad(trajectory, held, random_gradients(trajectory, seed))
        results.append((*trajectory, *gradient, rollout.modes))
    torch.testing.assert_close(*results, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("by_rates", [True, False])
def test_the_gradient_matches_finite_differences(by_rates):
    task = Ring(10)

    def roll(x):
        rollout = CompiledRollout(
            task.naive_network(), task.physics.rule, modes(10), by_rates=by_rates, solver=EXACT
        )
        return torch.cat([part.flatten() for part in rollout(x, torch.full((SEGMENTS,), 2.0))])

    assert torch.autograd.gradcheck(roll, controls(10, 0, by_rates).requires_grad_(), fast_mode=True)


def test_a_compiled_rollout_refuses_a_gradient_that_it_would_get_wrong():
    rollout = CompiledRollout(Ring(10).naive_network(), HebbianRule(), modes(10), by_rates=True)
    held = controls(10, 0, by_rates=True).requires_grad_()
    stale, latest = (rollout(scale * held, torch.ones(SEGMENTS)).weights.sum() for scale in (1, 2))
    with pytest.raises(RuntimeError, match="second derivative"):
        torch.autograd.grad(latest, held, create_graph=True)
    with pytest.raises(RuntimeError, match="before it is called again"):
        stale.backward()


def test_it_predicts_the_weights_of_the_tissue():
    task = digits(40)
    network, stimuli = task.naive_network(), controls(40, 1, by_rates=False)
    tissue = RateTissue(network, task.physics.rule)
    for stimulus in stimuli:
        tissue.stimulate(stimulus.numpy())
    rollout = make_rollout(network, task.physics.rule, modes(40), by_rates=False, solver=EXACT)
    predicted = rollout(stimuli, torch.ones(SEGMENTS)).weights[-1]
    assert predicted.numpy() == pytest.approx(tissue.true_weights(), abs=1e-10)


@pytest.mark.parametrize("kind", [Rollout, CompiledRollout])
def test_in_the_units_of_a_fit_it_predicts_the_same_tissue(kind):
    """Cell i has a gain on its input, and its channel reads 1 / GAINS[i] of its rate."""
    network, rule, rates = digits(40).naive_network(), HebbianRule(bound=0.01), controls(40, 1, True)
    true = network.weights
    for row in rates:
        true = rule.step(true, row, network.signs, network.mask)
    scale = (GAINS.flip(0) / GAINS).outer(GAINS)
    fitted = Network(scale * network.weights, scale * network.mask, network.signs)

    def error():
        rollout = kind(fitted, rule, modes(40), by_rates=True)
        predicted = rollout(rates / GAINS, torch.ones(SEGMENTS).double()).weights[-1]
        return float((predicted - scale * true).norm() / (scale * (true - network.weights)).norm())

    assert error() > 0.1
    fitted.plasticity_units = Units(1 / scale, GAINS)
    assert error() < 1e-6


def test_long_segments_of_one_stimulus_keep_up_with_the_tissue():
    task = digits(40)
    network, stimuli = task.naive_network(), 0.1 + controls(40, 1, by_rates=False) / 3
    exact = roll_out(network, task.physics.rule, stimuli.repeat_interleave(20, 0))
    rollout = make_rollout(network, task.physics.rule, modes(40), by_rates=False, solver=EXACT)
    predicted = rollout(stimuli, torch.full((SEGMENTS,), 20.0)).weights[-1]
    assert (predicted - exact).norm() < 0.02 * (exact - network.weights).norm()


def test_the_feedback_converges_to_the_top_eigenvalue():
    task = Ring(20, Physics(connection_probability=(1, 1), initial_weight=0.1))
    network, rates = task.naive_network(), controls(20, 2, by_rates=True)
    rollout = make_rollout(network, task.physics.rule, modes(20), by_rates=True)
    for _ in range(100):
        feedback = rollout(rates, torch.ones(SEGMENTS)).feedback
    root = task.physics.activation.slope(rates[0]).sqrt()
    scaled = root[:, None] * network.weights * root
    assert feedback[0].item() == pytest.approx(
        torch.linalg.eigvalsh((scaled + scaled.T) / 2)[-1].item(), rel=0.05
    )
