import numpy as np
import pytest

from stimtrain.training.diagnostics import Predictions, summary


def test_true_means_explain_what_poisson_noise_allows_and_wrong_ones_less():
    rng = np.random.default_rng(100)
    means = rng.uniform(0, 0.2, (400, 100))
    counted = rng.poisson(100 * means) / 100
    perfect = Predictions.of({"predicted": means, "recorded": counted})
    signal, noise = 0.2**2 / 12, 0.1 / 100
    assert perfect.explained_variance == pytest.approx(signal / (signal + noise), abs=0.01)
    assert Predictions.of({"predicted": means / 2, "recorded": counted}).explained_variance < 0.1


def test_missing_readings_are_left_out():
    nothing = np.zeros((0, 3))
    assert summary({}) == summary({"predicted": nothing, "recorded": nothing}) == {}
    arrays = {"predicted": np.array([[1, 2, 9.0]]), "recorded": np.array([[1, 2, np.nan]])}
    assert summary(arrays) == {"calibration/explained_variance": 1}
