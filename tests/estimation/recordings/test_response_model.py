import numpy as np
import pytest
import recorded
import torch

from stimtrain.estimation.recordings import response_model
from stimtrain.estimation.recordings.response_model import SETTLED, ResponseModel, fit_response_model
from stimtrain.estimation.recordings.trials import Recordings
from stimtrain.estimation.recordings.validation import r_squared

STIMULATION, COUNTS = recorded.trials(400, 1)
TRUTH = recorded.mean_counts(STIMULATION)


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr(response_model, "BATCH", 64)


def unfitted():
    recordings = Recordings(3 * STIMULATION + 1, COUNTS, 1)
    return ResponseModel(recordings, recordings.patterns()).double().requires_grad_(False)


def fitted(stimulation, counts):
    recordings = Recordings(stimulation, counts, 1)
    with torch.no_grad():
        model = fit_response_model(recordings, recordings.patterns(), 0.005, np.random.default_rng(0))
    return model.predict(stimulation)


def test_limiting_the_gain_leaves_one_response_from_any_start():
    model = unfitted()
    model.weights.fill_(3)

    def gap():
        starts = torch.zeros(8).double(), torch.ones(8).double()
        low, high = (model.settle(torch.full((5,), 2.5), SETTLED, start) for start in starts)
        return (high - low).abs().max()

    assert gap() > 0.5
    model.limit_gain()
    assert gap() < 1e-6 and model.weights.max() > 0.1


@pytest.mark.parametrize("sources", [8, 3])
def test_the_network_in_recorded_units_is_the_one_that_was_fitted(sources, monkeypatch):
    monkeypatch.setattr(response_model, "MOST_SOURCES", sources)
    model, generator = unfitted(), torch.Generator().manual_seed(0)
    for values in model.parameters():
        values.normal_(0, 0.3, generator=generator)
    model.limit_gain()
    network = model.network
    counts = model.baseline + 200 * network(STIMULATION)
    np.testing.assert_allclose(counts, model.predict(STIMULATION), atol=1e-6)
    assert network.weights.any(0).sum() == min(sources, 6)


def test_more_patterns_than_a_batch_are_fitted_in_any_units():
    predicted = fitted(STIMULATION * [1e-6, 1, 1e3, -50, 1] + 7, COUNTS * 1e4)
    assert r_squared(TRUTH, predicted / 1e4) > 0.985


def test_channels_that_act_on_no_other_are_fitted_too(monkeypatch):
    monkeypatch.setattr(response_model, "MOST_SOURCES", 4)
    assert r_squared(TRUTH, fitted(STIMULATION, COUNTS)) > 0.97


def test_gaps_count_for_nothing():
    is_gap = np.random.default_rng(0).random(COUNTS.shape) < 0.4
    assert r_squared(TRUTH, fitted(STIMULATION, np.where(is_gap, np.nan, COUNTS))) > 0.97


def test_signed_responses_may_lie_below_0_on_average():
    responses = TRUTH / 20 - 0.5 + np.random.default_rng(0).normal(0, 0.05, TRUTH.shape)
    assert r_squared(TRUTH / 20 - 0.5, fitted(STIMULATION, responses)) > 0.97
