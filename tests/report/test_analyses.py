from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.distance import cosine

from stimtrain.report.tasks import analyses


@pytest.mark.parametrize("seed", range(5))
def test_outside_subspace_is_the_least_squares_residual(seed):
    rng = np.random.default_rng(seed)
    pictures, rates = rng.random((4, 15)) < 0.5, rng.random((7, 15))
    residuals = np.linalg.lstsq(pictures.T.astype(float), rates.T)[1]
    assert analyses.outside_subspace(rates, pictures) == pytest.approx(residuals / (rates**2).sum(1))


def test_repeated_pictures_span_no_more():
    pictures = np.array([[1, 0], [1, 0]])
    assert analyses.outside_subspace(np.array([3.0, 4.0]), pictures) == pytest.approx(16 / 25)


@pytest.mark.parametrize("seed", range(5))
def test_overlaps_are_cosines(seed):
    trials = np.random.default_rng(seed).normal(size=(5, 3, 20))
    pairs = [[1 - cosine(a, b) for a, b in zip(*pair, strict=True)] for pair in combinations(trials, 2)]
    assert analyses.overlap(trials[0], trials[1]) == pytest.approx(pairs[0])
    assert analyses.mutual_overlap(trials) == pytest.approx(np.mean(pairs, axis=0))


def test_a_neuron_separates_a_set_only_if_it_separates_every_pair():
    rates = np.array([[0, 0, 0], [0.02, 0.02, 0.005], [0.04, 0.025, 0.04]])
    assert analyses.separating(rates, (0, 1)).tolist() == [True, True, False]
    assert analyses.separating(rates, (0, 1, 2)).tolist() == [True, False, False]


@pytest.mark.parametrize(("n", "mode", "phase"), [(80, 3, 0.0), (80, 3, 1.3), (20, 10, 0.0), (15, 7, 2.0)])
def test_a_wave_has_one_fourier_mode_with_its_amplitude(n, mode, phase):
    wave = -0.1 + 0.3 * np.cos(2 * np.pi * mode * np.arange(n) / n + phase)
    expected = np.zeros(n // 2 + 1)
    expected[[0, mode]] = 0.1, 0.3
    amplitudes = analyses.fourier_amplitudes(wave[None])
    assert amplitudes[0] == pytest.approx(expected, abs=1e-12)
    assert analyses.mean_mode(amplitudes) == pytest.approx([mode])


def test_a_uniform_stimulus_has_no_mean_mode():
    assert np.isnan(analyses.mean_mode(analyses.fourier_amplitudes(np.full((1, 15), 0.3))))


def test_a_run_that_has_ended_keeps_its_last_value():
    values = analyses.carried_forward(np.array([0, 10]), np.array([[0.0, 2], [1, 4]]), np.array([0, 5, 30]))
    assert values.tolist() == [[0, 2], [0.5, 3], [1, 4]]
