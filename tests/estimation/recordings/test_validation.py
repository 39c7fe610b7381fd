import logging

import numpy as np
import pytest
import recorded

from stimtrain.estimation.recordings import validation
from stimtrain.estimation.recordings.trials import Recordings
from stimtrain.estimation.recordings.validation import (
    FOLDS,
    NEVER,
    Split,
    cross_validate,
    fit_ridge,
    r_squared,
)


def split_of(stimulation):
    rng = np.random.default_rng(0)
    recordings = Recordings(stimulation, rng.poisson(3, (len(stimulation), 2)), 1)
    return recordings, Split(recordings, rng)


def test_repeats_of_a_stimulus_share_a_fold_and_references_are_never_held_out():
    _, split = split_of(np.vstack([recorded.trials(40, 3)[0], np.ones((50, 5))]))
    folds = split.fold[:120].reshape(3, 40)
    assert split.by_pattern and (folds == folds[0]).all()
    assert np.bincount(folds[0]).tolist() == [10] * FOLDS
    assert (split.fold[120:] == NEVER).all()


def test_electrodes_that_were_tried_alone_are_held_out_by_trial():
    _, split = split_of(np.tile(np.eye(30), (FOLDS, 1)))
    assert not split.by_pattern
    assert (range(FOLDS) == np.sort(split.fold.reshape(FOLDS, 30), axis=0).T).all()


def test_a_model_that_remembers_its_trials_gains_nothing():
    recordings, split = split_of(recorded.trials()[0])

    def remember(patterns, level):
        known = dict(zip(map(bytes, patterns.stimulation), patterns.means, strict=True))
        return lambda sent: np.array([known.get(bytes(row), [-1, -1]) for row in sent])

    assert (cross_validate(recordings, split, remember, 1)[1] == -1).all()


def test_climbing_finds_the_best_level_and_says_how_far_it_has_come(monkeypatch, caplog):
    monkeypatch.setattr(validation, "LOG_EVERY", 0)
    caplog.set_level(logging.INFO, "stimtrain")
    recordings, split = split_of(recorded.trials()[0])
    tried = set()

    def constant(patterns, level):
        tried.add(level)
        return lambda sent: np.full((len(sent), 2), level)

    best, predicted = cross_validate(recordings, split, constant, 9)
    assert best == 3 and (predicted == 3).all() and tried == set(range(-1, 5))
    assert "1 of the 12" in caplog.messages[0] and "23 of the 24" in caplog.messages[-1]


def test_a_fold_has_no_say_in_the_level_that_predicts_it():
    recordings, split = split_of(recorded.trials()[0])
    recordings.counts[:] = 100 * (split.fold == 0)[:, None]
    _, predicted = cross_validate(
        recordings, split, lambda _, level: lambda sent: np.full((len(sent), 2), level), 1
    )
    assert (predicted[split.fold == 0] == 0).all() and (predicted[split.fold != 0] == 1).all()


@pytest.mark.parametrize(("rows", "missing"), [(300, 0), (300, 0.4), (4, 0.2)])
def test_ridge_is_least_squares_with_added_rows_on_each_channels_readings(rows, missing):
    stimulation, counts = (part[:rows] for part in recorded.trials())
    counts = np.where(np.random.default_rng(0).random(counts.shape) < missing, np.nan, counts)
    design = np.block([[stimulation, np.ones((rows, 1))], [3 * np.eye(5), np.zeros((5, 1))]])
    wanted, predicted = np.vstack([counts, np.zeros((5, 8))]), fit_ridge(stimulation, counts, 9)(stimulation)
    for column, own in zip(wanted.T, predicted.T, strict=True):
        solution = np.linalg.lstsq(design[np.isfinite(column)], column[np.isfinite(column)])[0]
        np.testing.assert_allclose(own, design[:rows] @ solution, atol=1e-6)


def test_r_squared_measures_from_each_channels_own_mean():
    counts = np.array([[0.0, 10], [2, 14]])
    assert r_squared(counts, counts + 1) == pytest.approx(1 - 4 / 10)
    assert np.isnan(r_squared(np.full((3, 1), 0.1), np.zeros((3, 1))))


@pytest.mark.parametrize("missing", [0, 0.2])
def test_the_ceiling_is_what_the_true_means_score_even_with_two_repeats(missing):
    stimulation, counts = recorded.trials(1000, 2)
    counts = np.where(np.random.default_rng(0).random(counts.shape) < missing, np.nan, counts)
    patterns = Recordings(stimulation, counts, 1).patterns()
    truth = r_squared(counts, recorded.mean_counts(stimulation))
    assert validation.noise_ceiling(patterns, counts) == pytest.approx(truth, abs=0.006)


def test_a_few_repeats_give_no_ceiling():
    stimulation, counts = (part[:70] for part in recorded.trials())
    assert np.isnan(validation.noise_ceiling(Recordings(stimulation, counts, 1).patterns(), counts))


def test_the_standard_error_is_the_spread_between_experiments():
    rng, group = np.random.default_rng(0), np.arange(200) % 50
    leads, errors = [], []
    for _ in range(300):
        means, first, second = rng.normal(0, [[[1]], [[0.4]], [[0.4]]], (3, 50, 2))[:, group]
        counts = means + rng.normal(0, 0.3, means.shape)
        leads.append(r_squared(counts, means + first) - r_squared(counts, means + second))
        errors.append(validation.standard_error(counts, means + first, means + second, group))
    assert np.mean(errors) == pytest.approx(np.std(leads), rel=0.15)
