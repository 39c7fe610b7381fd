"""What planners get of a task, and the statistics of its tests."""

from statistics import NormalDist

import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from scipy.stats import binom

from stimtrain import Association, Classification, HebbianRule, InputError, Network, Physics
from stimtrain.model.belief import Belief
from stimtrain.model.observation import Observation
from stimtrain.tasks.responses import REPEATS
from stimtrain.tasks.sequential import (
    RISK,
    Risk,
    lower_bound,
    lower_bound_with_runs,
    standard_errors_with_runs,
    wilson_interval,
)

PAIR = Association([[1]], [[1, 0]], copies=1, n_neurons=8)


def believing(weights, reach=None, counting=False):
    network = Network(weights, weights != 0, torch.ones(len(weights)), reach=reach)
    return Belief(network, HebbianRule(), Observation(counting=counting), network.currents, lambda count: [])


def lighting(rate, sender=0):
    """Return weights under which a stimulus of 0.2 to `sender` makes the lit output fire at `rate`."""
    activation, weights = PAIR.physics.activation, torch.zeros(8, 8, dtype=torch.float64)
    weights[1, sender] = activation.inverse(torch.tensor(rate).double()) / activation(PAIR.inputs)[0, 0]
    return weights


def test_under_noise_a_plan_must_clear_the_marks_by_more_than_the_test_asks():
    (criterion,), narrow, wide = PAIR.criteria(), lighting(0.046), lighting(0.06)
    exact, noisy = believing(narrow), believing(narrow, counting=True)
    assert criterion.passes(noisy, narrow) and criterion.clears(exact, narrow)
    assert not criterion.clears(noisy, narrow) and criterion.clears(noisy, wide)
    assert criterion.loss(exact)(narrow) == 0 < criterion.loss(noisy)(narrow)
    assert PAIR.marks == Association.marks


def test_inputs_act_through_the_believed_reach_and_a_test_that_teaches_must_be_outlasted():
    (criterion,), weights, reach = PAIR.criteria(), lighting(0.06, sender=5), torch.eye(8).roll(5, 0)
    assert not criterion.passes(believing(weights), weights)
    assert criterion.passes(believing(weights, reach), weights)
    assert not len(criterion.test_probes(believing(weights, reach))[0])
    currents, cycles = criterion.test_probes(believing(weights, reach, counting=True))
    assert currents.nonzero().tolist() == [[0, 5]] and cycles == pytest.approx(96 * 0.5 / 30)


def test_with_fitted_gains_stability_is_judged_by_loops_and_not_by_the_singular_value():
    (criterion,), weights = PAIR.criteria(), lighting(0.06)
    weights[7, 6] = 1.5
    plain, fitted = believing(weights), believing(weights, torch.eye(8))
    assert not criterion.passes(plain, weights) and criterion.clears(fitted, weights)
    assert criterion.rests_on_estimate(plain) and not criterion.rests_on_estimate(fitted)
    weights[6, 7] = 0.7
    assert not criterion.clears(fitted, weights)


def test_a_plan_for_a_classification_may_have_half_its_errors():
    channels = {"input_channels": "0-1", "output_channels": "2-3", "n_neurons": 9, "encoding": "direct"}
    task = Classification(np.eye(2), ["a", "b"], test_share=0, **channels)
    (criterion,), outcomes = task.criteria(), set()
    for strength in np.linspace(0, 0.3, 31):
        weights = torch.zeros(9, 9, dtype=torch.float64)
        weights[2, 0] = weights[3, 1] = strength
        accuracy, belief = task.assess(weights).metrics["accuracy"], believing(weights)
        outcomes.add(outcome := (criterion.passes(belief, weights), criterion.clears(belief, weights)))
        assert outcome == (accuracy >= 0.9, accuracy >= 0.95)
    assert len(outcomes) == 3


def test_physics_takes_lists_for_its_pairs():
    physics = Physics(stimulation_range=[-1, 1], connection_probability=[0.1, 0.3])
    assert (physics.stimulation_range, physics.connection_probability) == ((-1, 1), (0.1, 0.3))
    assert Association([[1]], [[1]], physics=physics).naive_network().mask.mean() < 0.2
    with pytest.raises(InputError, match="connection_probability must be a pair"):
        Physics(connection_probability=0.2)


def test_the_risks_of_all_decisions_sum_to_the_stated_one():
    risk = Risk()
    assert 0.99 * RISK < sum(NormalDist().cdf(-risk.spend()) for _ in range(5000)) < RISK


def test_the_bounds_are_those_of_the_binomial_distribution():
    assert binom.sf(189, 200, lower_bound(0.95, 200, 3.0)) == pytest.approx(0.00135, rel=1e-3)
    assert wilson_interval(0.9, 50) == pytest.approx((0.7864, 0.9565), abs=1e-4)
    assert max(np.ptp(wilson_interval(share, 45)) for share in np.linspace(0, 1, 46)) < 0.3


def pass_rates(errors, accuracy=0.9):
    """Return how many first tests pass if they allow for runs, and if not, and the risk that is stated."""
    task = Classification(np.eye(2), ["a", "b"], test_share=0, accuracy=accuracy)
    risk, passed, stated = Risk(), np.zeros((2, len(errors)), bool), 0
    for size in task.criteria()[0].stages:
        z, counts = risk.spend(), errors[:, :size].sum(1)
        most = max(
            (k for k in range(size // 8) if lower_bound(1 - k / size, size, z) >= accuracy), default=-1
        )
        passed[1] |= counts <= most
        for k in np.flatnonzero((counts <= most) & ~passed[0]):
            sample = errors[k, :size].astype(float)
            passed[0, k] = lower_bound_with_runs(1 - sample.mean(), size, z, sample) >= accuracy
        stated += NormalDist().cdf(-z)
    return *passed.mean(1), stated


def slow_state(rng, memory, shape=(4000, 900)):
    """A tenth of the trials go wrong: those in which an autoregressive state is low."""
    state = lfilter([(1 - memory**2) ** 0.5], [1, -memory], rng.normal(size=shape))[:, 100:]
    return state < NormalDist().inv_cdf(0.1)


def repeating(rng, chance, shape=(4000, 800)):
    """A tenth go wrong, and each trial repeats the last one's outcome by this chance."""
    drawn = np.maximum.accumulate(np.arange(shape[1]) * (rng.random(shape) >= chance), axis=1)
    return np.take_along_axis(rng.random(shape) < 0.1, drawn, 1)


@pytest.mark.parametrize(
    ("process", "setting", "correlation"),
    [(slow_state, 0.8, 0.5), (slow_state, 0.5, 0.25), (repeating, 0.5, 0.5)],
)
def test_on_the_mark_the_stated_risk_holds_when_errors_come_in_runs(process, setting, correlation):
    errors = process(np.random.default_rng(100), setting)
    assert np.corrcoef(errors[:, 1:].ravel(), errors[:, :-1].ravel())[0, 1] == pytest.approx(
        correlation, abs=0.02
    )
    with_runs, independent, stated = pass_rates(errors)
    assert with_runs <= stated < independent / 4


@pytest.mark.parametrize(("accuracy", "error_rate"), [(0.9, 0.04), (0.95, 0.02), (0.98, 0.0)])
def test_a_tissue_well_above_the_mark_passes_its_first_test(accuracy, error_rate):
    errors = np.random.default_rng(100).random((100, 2400)) < error_rate
    assert pass_rates(errors, accuracy)[0] > 0.9


@pytest.mark.parametrize(("outputs", "shared"), [(1, 0), (12, 0), (12, 0.8)])
@pytest.mark.parametrize("memory", [0.25, 0.5])
def test_a_mean_response_on_its_mark_keeps_the_stated_risk_when_its_noise_is_slow(memory, outputs, shared):
    shocks = np.random.default_rng(100).normal(size=(4000, 30 + REPEATS[-1], 1, outputs + 1))
    shocks = shared**0.5 * shocks[..., :1] + (1 - shared) ** 0.5 * shocks[..., 1:]
    noise = lfilter([(1 - memory**2) ** 0.5], [1, -memory], shocks, axis=1)[:, 30:]
    risk, passed, stated = Risk(), np.zeros((2, len(noise)), bool), 0
    for size in REPEATS:
        z, sample = risk.spend(), noise[:, :size]
        clearance = sample[..., 0, 0].mean(1) * size**0.5
        passed[1] |= clearance > z
        for k in np.flatnonzero(clearance > z):
            passed[0, k] |= clearance[k] > standard_errors_with_runs(z, sample[k] - sample[k].mean(0))
        stated += NormalDist().cdf(-z)
    assert passed[0].mean() <= stated < passed[1].mean() / 4


def test_many_outputs_with_independent_noise_pay_little_for_the_chance_of_runs():
    samples = np.random.default_rng(100).normal(size=(50, 16, 4, 15))
    assert np.median([standard_errors_with_runs(3.3, each - each.mean(0)) for each in samples]) < 3.4
