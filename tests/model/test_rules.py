"""Each rule against its formula, written out for one synapse at a time."""

import numpy as np
import pytest
import torch

from stimtrain.model.rules import BCMRule, HebbianRule, OjaRule

SIGNS = np.array([1.0, 1, 1, -1, -1])
WEIGHTS = np.random.default_rng(0).uniform(0, 0.5, (5, 5)) * SIGNS
RATES = np.random.default_rng(1).uniform(0, 0.4, 5)


def soft_bound(weight, bound):
    return np.sign(weight) * max(abs(weight) / bound - 1, 0) ** 2


def digits_formula(weight, post, pre, excitatory):
    eta, theta = (1, 0.08) if excitatory else (-1.2, 0.12)
    return (
        eta * (post - theta) * pre - 0.8 * abs(weight) * (post**2 - 0.16**2) - 0.6 * soft_bound(weight, 0.25)
    )


def unbounded_formula(weight, post, pre, excitatory):
    return 2 * (post - 0.5) * pre - (0.2 if excitatory else 0.3) * abs(weight) * (post**2 - 0.4**2)


def bcm_formula(weight, post, pre, excitatory):
    eta, theta = (2, 0.1) if excitatory else (-3, 0.2)
    return eta * post * (post - theta) * pre - 0.5 * soft_bound(weight, 0.2)


def oja_formula(weight, post, pre, excitatory):
    return np.sign(weight) * (2 if excitatory else 3) * post * (pre - 5 * post * abs(weight))


def change(rule):
    return rule.change(*map(torch.tensor, (WEIGHTS, RATES, SIGNS))).numpy()


@pytest.mark.parametrize(
    ("rule", "formula", "pace"),
    [
        (HebbianRule(), digits_formula, 25 * 0.003),
        (HebbianRule(2, 0.5, 0.4, (0.2, 0.3), bound=None, gain=1, dt=0.01), unbounded_formula, 0.01),
        (BCMRule((2, -3), (0.1, 0.2), 0.5, 0.2, gain=2, dt=0.1), bcm_formula, 0.2),
        (OjaRule((2, 3), 5, gain=2, dt=0.1), oja_formula, 0.2),
    ],
)
def test_a_cycle_s_change_follows_the_formula(rule, formula, pace):
    drift = [[formula(WEIGHTS[i, j], RATES[i], RATES[j], SIGNS[j] > 0) for j in range(5)] for i in range(5)]
    np.testing.assert_allclose(change(rule), pace * np.array(drift), atol=1e-15)


@pytest.mark.parametrize(("hebbian", "eta"), [(True, 3), (False, -3)])
@pytest.mark.parametrize("before", [3, -3])
def test_with_inhibition_sets_one_sign_and_keeps_the_rest(hebbian, eta, before):
    rest = {"theta": (0.2, 0.3), "theta0": 0.1, "beta1": 0.4, "beta2": 2, "bound": 0.1, "gain": 3, "dt": 0.5}
    switched = HebbianRule(eta=(2, before), **rest).with_inhibition(hebbian)
    np.testing.assert_array_equal(change(switched), change(HebbianRule(eta=(2, eta), **rest)))


@pytest.mark.parametrize(
    "setting", [{"eta": (1, 2, 3)}, {"theta": np.nan}, {"bound": 0}, {"gain": -1}, {"dt": np.inf}]
)
def test_bad_parameters_are_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        HebbianRule(**setting)
