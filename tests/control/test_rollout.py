import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from stimtrain.control.rollout import CompiledRollout, Rollout, Trajectory, make_rollout
from stimtrain.model.plasticity import PlasticityRule
from stimtrain.model.rules import BCMRule, HebbianRule, OjaRule
from stimtrain.tasks.base import Physics
from stimtrain.tasks.digits import digits
from stimtrain.tasks.ring import Ring
from stimtrain.tissue.rate import RateTissue

SEGMENTS = 5
RULES = [HebbianRule(bound=0.02), BCMRule(bound=0.02), OjaRule()]


def modes(n):
    return torch.full((SEGMENTS, n), n**-0.5, dtype=torch.float64)


def controls(n, seed, by_rates):
    draws = torch.rand(SEGMENTS, n, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    return 0.02 + 0.3 * draws if by_rates else 0.4 * draws - 0.1


def random_gradients(trajectory, seed):
    generator = torch.Generator().manual_seed(seed)
    return Trajectory(*(torch.randn(part.shape, generator=generator).double() for part in trajectory))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), by_rates=st.booleans(), rule=st.sampled_from(RULES))
def test_the_compiled_rollout_gives_the_values_and_gradients_of_the_plain_one(seed, by_rates, rule):
    network, results = digits(40).naive_network(seed), []
    options = {"waypoints": [2, SEGMENTS], "revival": 0.7, "slope_floor": 0.1, "tolerance": 1e-12}
    for kind in (Rollout, CompiledRollout):
        rollout = kind(network, rule, modes(40), by_rates=by_rates, **options)
        trajectory = rollout(controls(40, seed, by_rates), torch.arange(3.0, 3 + SEGMENTS).double())
        results.append((*trajectory, rollout.pull_back(random_gradients(trajectory, seed)), rollout.modes))
    torch.testing.assert_close(*results, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("by_rates", [True, False])
def test_the_gradient_matches_finite_differences(by_rates):
    task = Ring(10)

    def roll(x):
        rollout = CompiledRollout(
            task.naive_network(), task.physics.rule, modes(10), by_rates=by_rates, tolerance=1e-14
        )
        trajectory = rollout(x, torch.full((SEGMENTS,), 2.0))
        pulls = random_gradients(trajectory, 1)
        value = sum((part * pull).sum() for part, pull in zip(trajectory, pulls, strict=True))
        return value, rollout.pull_back(pulls)

    x, nudges = controls(10, 0, by_rates), 1e-6 * torch.eye(10 * SEGMENTS).double().view(-1, SEGMENTS, 10)
    differences = torch.stack([roll(x + nudge)[0] - roll(x - nudge)[0] for nudge in nudges]) / 2e-6
    torch.testing.assert_close(roll(x)[1].flatten(), differences, rtol=1e-4, atol=1e-6)


def test_it_predicts_the_weights_of_the_tissue():
    task = digits(40)
    network, stimuli = task.naive_network(), controls(40, 1, by_rates=False)
    tissue = RateTissue(network, task.physics.rule)
    for stimulus in stimuli:
        tissue.stimulate(stimulus.numpy())
    rollout = make_rollout(network, task.physics.rule, modes(40), by_rates=False, tolerance=1e-12)
    predicted = rollout(stimuli, torch.ones(SEGMENTS)).weights[-1]
    assert predicted.numpy() == pytest.approx(tissue.true_weights(), abs=1e-10)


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


def test_rules_that_the_kernel_would_misread_take_the_plain_path():
    class Own(PlasticityRule):
        def forward(self, weights, post, pre, signs):
            return post.sqrt() * pre

    class Altered(HebbianRule):
        def forward(self, weights, post, pre, signs):
            return 2 * super().forward(weights, post, pre, signs)

    network = Ring(10).naive_network()
    kinds = [
        type(make_rollout(network, rule, modes(10), by_rates=True)) for rule in (Own(), Altered(), OjaRule())
    ]
    assert kinds == [Rollout, Rollout, CompiledRollout]
