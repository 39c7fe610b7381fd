import numpy as np
import pytest
import torch

from stimtrain.model.bursts import in_burst
from stimtrain.model.observation import Observation


@pytest.mark.parametrize(
    "observation", [Observation(0.004), Observation(0, True), Observation(0.01, True, 50)]
)
def test_the_variance_is_that_of_the_samples(observation):
    samples = observation.sample(np.full(100_000, 0.2), 2.0, np.random.default_rng(0))
    assert samples.mean() == pytest.approx(0.2, rel=0.01)
    assert float(observation(torch.tensor(0.2), 2.0)) == pytest.approx(samples.var(), rel=0.03)


def test_a_burst_is_told_from_a_stimulus_that_was_not_foreseen():
    expected, readings = torch.zeros(3, 30), torch.zeros(3, 30)
    readings[1], readings[2, :15] = 0.08, 0.2
    readings[1, :5] = torch.nan
    assert in_burst(readings, expected, Observation(counting=True)(expected, 0.5)).tolist() == [
        False,
        True,
        False,
    ]
