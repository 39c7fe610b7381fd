import numpy as np
import pytest

from stimtrain.estimation.recordings.quality import Drift, bursting_trials, fano_factors, faulty_channels
from stimtrain.estimation.recordings.trials import Recordings


def test_faults_are_told_from_channels_that_fire_little():
    counts = np.random.default_rng(0).poisson([5, 0, 5, 5, 0.01, 0.2, 5], (1000, 7)).astype(float)
    counts[:, 2], counts[599, 3], counts[600:, 3], counts[::7, :5], counts[:, 6] = 7, 1, 0, np.nan, np.nan
    assert {fault.channel: (str(fault), fault.is_dead) for fault in faulty_channels(counts)} == {
        1: ("dead", True),
        2: ("stuck at 7", False),
        3: ("dead after 600 trials", True),
        4: ("dead: nearly silent", True),
        6: ("dead: never recorded", True),
    }


def test_bursts_are_found_although_half_of_the_channels_are_dead():
    rng, is_sound = np.random.default_rng(0), np.arange(60) < 30
    expected, bursts = rng.exponential(2, (200, 60)) * is_sound, rng.random(200) < 0.1
    counts = rng.poisson(expected + 8 * np.outer(bursts, is_sound))
    recordings = Recordings(np.arange(200), counts, 0.3)
    np.testing.assert_array_equal(bursting_trials(recordings, expected, is_sound), bursts)
    assert bursting_trials(recordings, expected, np.arange(60) < 10) is None


def test_fano_factors_of_poisson_and_binomial_counts_ignore_the_stimulus():
    rng = np.random.default_rng(0)
    strength = np.tile(np.arange(1, 2001) // 100 + 1, 2)
    counts = np.c_[rng.poisson(strength), rng.binomial(strength, 0.6)]
    patterns = Recordings(np.arange(4000) % 2000, counts, 1).patterns()
    assert fano_factors(patterns) == pytest.approx([1, 0.4], rel=0.1)


@pytest.mark.parametrize("change", [0, 0.5])
def test_drift_is_measured_apart_from_noise_and_from_the_stimuli(change):
    expected = np.linspace(2, 8, 500)[:, None].repeat(60, 1)
    shift = 5 * change * np.linspace(-0.5, 0.5, 500)[:, None] * np.resize([1, -1], 60)
    drift = Drift(np.random.default_rng(0).poisson(expected + shift), expected)
    assert drift.size == pytest.approx(0.9 * change, abs=0.05)
    assert drift.is_notable == bool(change)
