import numpy as np
import pytest
import torch
from scipy import stats

from stimtrain.model.bursts import in_burst
from stimtrain.model.observation import Observation


@pytest.mark.parametrize(
    "observation", [Observation(0.004), Observation(0, True), Observation(0.01, True, 50)]
)
def test_the_variance_is_that_of_the_samples(observation):
    samples = observation.sample(np.full(100_000, 0.2), 2.0, np.random.default_rng(0))
    assert samples.mean() == pytest.approx(0.2, rel=0.01)
    assert float(observation(torch.tensor(0.2), 2.0)) == pytest.approx(samples.var(), rel=0.03)


def test_the_likelihood_is_poisson_or_normal_and_a_gap_counts_for_nothing():
    readings, rates = torch.tensor([0.0, 0.07, torch.nan]).double(), torch.tensor([0.01, 0.05, 0.1]).double()
    counts, gaussian = Observation(counting=True), Observation(0.02)
    expected = [*stats.poisson.logpmf([0, 7], [1, 5]), 0]
    assert counts.log_likelihood(readings, rates, 0.5).tolist() == pytest.approx(expected, abs=1e-5)
    expected = [*stats.norm.logpdf([0, 0.07], [0.01, 0.05], 0.02), 0]
    assert gaussian.log_likelihood(readings, rates, 0.5).tolist() == pytest.approx(expected, abs=1e-5)
    with pytest.raises(ValueError, match="exact readings"):
        Observation().log_likelihood(readings, rates, 0.5)


def test_a_burst_is_told_from_a_stimulus_that_was_not_foreseen():
    expected, readings = torch.zeros(3, 30), torch.zeros(3, 30)
    readings[1], readings[2, :15] = 0.08, 0.2
    readings[1, :5] = torch.nan
    assert in_burst(readings, expected, Observation(counting=True)(expected, 0.5)).tolist() == [
        False,
        True,
        False,
    ]
