import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from stimtrain.errors import InputError
from stimtrain.tissue.electrodes import Electrodes, array, groups

RANGE = (-0.2, 0.2)


def delivered(amplitudes, n_neurons=None, **limits):
    electrodes = Electrodes(n_neurons or len(amplitudes), RANGE, **limits)
    return electrodes.deliver(torch.tensor(amplitudes, dtype=torch.float64)).tolist()


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({}, [-0.2, -0.04, 0.06, 0.16, 0.2]),
        ({"positive_only": True}, [0, 0, 0.06, 0.16, 0.2]),
        ({"levels": 5}, [-0.2, 0, 0.1, 0.2, 0.2]),
        ({"levels": 2, "positive_only": True}, [0, 0, 0, 0.2, 0.2]),
    ],
)
def test_amplitudes_go_to_the_nearest_that_the_rig_has(limits, expected):
    assert delivered([-1, -0.04, 0.06, 0.16, 1], **limits) == pytest.approx(expected)


def test_a_group_s_neurons_share_an_electrode_and_the_last_may_be_short():
    assert delivered([0.1, -0.1, 0.05], 5, reach=groups(5, 2)) == [0.1, 0.1, -0.1, -0.1, 0.05]


def test_the_gradient_on_an_electrode_sums_over_its_neurons():
    amplitudes = torch.zeros(2, requires_grad=True)
    Electrodes(3, RANGE, reach=groups(3, 2))(amplitudes).backward(torch.tensor([1.0, 2.0, 4.0]))
    assert amplitudes.grad.tolist() == [3, 4]


def test_an_array_s_effect_is_a_gaussian_of_the_stated_spread():
    reach = array(30, side=4, spread=0.7)
    assert float(reach.sum(1).max()) == pytest.approx(1)
    for axis in (1, 2):
        curvature = reach.log().reshape(30, 4, 4).diff(n=2, dim=axis)
        np.testing.assert_allclose(curvature, -1 / 0.7**2)


def test_the_seed_scatters_the_neurons():
    assert torch.equal(array(10, seed=1), array(10, seed=1))
    assert not torch.equal(array(10, seed=1), array(10, seed=2))


@settings(derandomize=True, deadline=None, database=None)
@given(
    reach=st.sampled_from([None, groups(12, 5), array(12, 3)]),
    bounds=st.tuples(st.floats(-1, 0), st.floats(0.01, 1)),
    positive_only=st.booleans(),
    levels=st.none() | st.integers(2, 9),
    seed=st.integers(0, 2**32),
)
def test_delivery_never_leaves_the_range(reach, bounds, positive_only, levels, seed):
    electrodes = Electrodes(12, bounds, reach=reach, positive_only=positive_only, levels=levels)
    amplitudes = torch.tensor(np.random.default_rng(seed).normal(0, 2, (20, electrodes.n_electrodes))).float()
    stimulation, feasible = electrodes.deliver(amplitudes), electrodes.limit(amplitudes.double())
    assert (0 if positive_only else bounds[0]) <= stimulation.min() <= stimulation.max() <= bounds[1]
    torch.testing.assert_close(stimulation, electrodes(feasible))
    torch.testing.assert_close(electrodes.limit(feasible), feasible)
    assert levels is None or len(feasible.unique()) <= levels


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Electrodes(4, (0.2, -0.2)), "empty"),
        (lambda: Electrodes(4, (np.nan, 0.2)), "not finite"),
        (lambda: Electrodes(4, (0.1, 0.2)), "must hold 0"),
        (lambda: Electrodes(4, RANGE, levels=1), "levels"),
        (lambda: Electrodes(4, RANGE, levels=2.5), "levels"),
        (lambda: Electrodes(4, RANGE, reach=torch.eye(3)), "4 rows"),
        (lambda: Electrodes(4, RANGE, reach=torch.ones(4, 2)), "sum to at most 1"),
        (lambda: Electrodes(4, RANGE, reach=-torch.eye(4)), "at least 0"),
        (lambda: groups(4, 0), "size"),
        (lambda: groups(4, 5), "size"),
        (lambda: array(4, side=0), "side"),
        (lambda: array(4, spread=0), "spread"),
    ],
)
def test_impossible_rigs_are_refused(build, cause):
    with pytest.raises(InputError, match=cause):
        build()


def test_an_array_too_narrow_to_reach_any_neuron_is_refused():
    with pytest.raises(InputError):
        Electrodes(4, RANGE, reach=array(4, spread=1e-4))
