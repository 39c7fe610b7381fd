"""Choosing a penalty, and scoring a model beside ridge regression on trials that neither was fitted to."""

import logging
import time
from collections.abc import Callable

import numpy as np

from stimtrain.estimation.recordings import gaps
from stimtrain.estimation.recordings.trials import Patterns, Recordings
from stimtrain.model.fixed_point import ConvergenceError

log = logging.getLogger(__name__)

LOG_EVERY = 5.0  # seconds, at least, between two lines on the progress
FOLDS = 4
NEVER = -1  # the fold of a trial that is always fitted
LEAST_PATTERNS = 20  # to hold out whole stimuli
TOLERANCE = 1e-8  # on a channel's residual in ridge regression, relative to its first

Predictor = Callable[[np.ndarray], np.ndarray]  # from stimulation to expected counts


class Split:
    """Which trials are held out together.

    Attributes:
        fold: [trials], from 0, or `NEVER`.
        by_pattern: whether all repeats of a stimulus share a fold, so that new stimuli are being predicted.
        group: [trials], the same for trials that were drawn together: the pattern, or else the trial.
    """

    def __init__(self, recordings: Recordings, rng: np.random.Generator) -> None:
        """Hold out whole stimuli if there are twice as many as they have dimensions, and else single trials.

        With fewer, as when each electrode is tried alone, the rest would say nothing about a missing one.
        References are never held out, since their many repeats would decide the score.
        """
        patterns = recordings.patterns()
        usual = np.flatnonzero(~patterns.is_reference)
        rank = np.linalg.matrix_rank(patterns.stimulation[usual])
        self.by_pattern = bool(len(usual) >= max(LEAST_PATTERNS, 2 * rank))
        if self.by_pattern:
            fold = np.full(len(patterns.repeats), NEVER)
            fold[usual] = rng.permutation(len(usual)) % FOLDS
            self.fold, self.group = fold[patterns.index], patterns.index
        else:  # each stimulus goes round the folds
            dealt = np.lexsort((rng.random(len(patterns.index)), patterns.index))
            self.fold, self.group = dealt.argsort() % FOLDS, np.arange(len(dealt))
        self.scored = self.fold != NEVER


def cross_validate(
    recordings: Recordings, split: Split, fit: Callable[[Patterns, int], Predictor], reach: int
) -> tuple[int, np.ndarray]:
    """Return the best level of a penalty, and the held-out predictions [scored trials, channels].

    Each fold is predicted at the level that did best on the other folds, so the choice does not flatter it.

    Args:
        fit: fits some patterns at a level.
        reach: the search goes from level 0 as far as the error falls, but no further than this.
    """
    training = [recordings.patterns(split.fold != fold) for fold in range(FOLDS)]
    held_out = [recordings.patterns(split.fold == fold) for fold in range(FOLDS)]
    predictions: dict[int, list[np.ndarray]] = {}
    errors: dict[int, np.ndarray] = {}
    levels, done = [0, -1, 1], 0
    started = logged = time.monotonic()
    while levels:
        planned = done + FOLDS * len(levels)
        for level in levels:
            predictions[level] = []
            for fitted, scored in zip(training, held_out, strict=True):
                predictions[level].append(fit(fitted, level)(scored.stimulation))
                done += 1
                if (now := time.monotonic()) - logged >= LOG_EVERY and done < planned:
                    logged, left = now, (now - started) / done * (planned - done)
                    log.info("Fitted %d of the %d models planned: about %.0f s left.", done, planned, left)
            errors[level] = np.array([*map(_error, predictions[level], held_out)])
        best = min(errors, key=lambda level: errors[level].sum())
        levels = [level for level in (best - 1, best + 1) if level not in errors and abs(level) <= reach]
    predicted = np.zeros_like(recordings.counts)
    for fold, patterns in enumerate(held_out):
        level = min(errors, key=lambda level: np.delete(errors[level], fold).sum())
        predicted[split.fold == fold] = predictions[level][fold][patterns.index]
    return best, predicted[split.scored]


def _error(predicted: np.ndarray, patterns: Patterns) -> float:
    return float(np.nansum(patterns.readings * np.square(predicted - patterns.means)))


def r_squared(counts: np.ndarray, predicted: np.ndarray) -> float:
    """Return 1 - the squared error over the squared distance from each channel's mean, or NaN if that is 0.

    Both are [trials, channels]. Gaps in `counts` are passed over, here and below.
    """
    return _explained(np.nansum(np.square(counts - predicted)), counts)


def channel_r_squared(counts: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Return `r_squared` [channels] for each channel alone."""
    total = _squares(counts)
    return 1 - np.nansum(np.square(counts - predicted), 0) / np.where(total > 0, total, np.nan)


def noise_ceiling(patterns: Patterns, counts: np.ndarray) -> float:
    """Return the R2 to expect on `counts` from knowing each stimulus's true mean, judging by its repeats.

    It is NaN unless half of the trials are of repeated stimuli. A few repeats may not be typical of the rest.
    """
    repeated, recorded = patterns.readings > 1, patterns.readings.sum()
    readings = patterns.readings[repeated]
    if 2 * readings.sum() < max(recorded, 1):
        return np.nan
    variance = patterns.squares[repeated] / (readings - 1)
    return _explained(np.average(variance, weights=readings) * recorded, counts)


def _squares(counts: np.ndarray) -> np.ndarray:
    return np.nansum(np.square(counts - gaps.mean(counts)), 0) * gaps.varies(counts)


def _explained(error: float, counts: np.ndarray) -> float:
    total = _squares(counts).sum()
    return float(1 - error / total) if total else np.nan


def standard_error(counts: np.ndarray, first: np.ndarray, second: np.ndarray, group: np.ndarray) -> float:
    """Return the standard error of the difference in R2 between two predictions, across groups of trials."""
    gains = np.nansum(np.square(counts - second) - np.square(counts - first), 1)
    sums = np.bincount(np.unique(group, return_inverse=True)[1], gains - gains.mean())
    return 1 - _explained(np.sqrt(len(sums) * sums.var(ddof=1)), counts)


def fit_ridge(stimulation: np.ndarray, counts: np.ndarray, penalty: float) -> Predictor:
    """Regress `counts` [rows, channels] on `stimulation` [rows, electrodes], with a free intercept.

    Each channel is fitted to the rows that it has.
    """
    centre = stimulation.mean(0)
    left, values, right = np.linalg.svd(stimulation - centre, full_matrices=False)
    design = np.c_[np.ones(len(left)), left * values]  # its columns are orthogonal
    solution = _solve(design, counts, np.r_[0, np.full(len(values), penalty)][:, None])
    return lambda new: solution[0] + (new - centre) @ right.T @ solution[1:]


def _solve(design: np.ndarray, counts: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """Solve all channels' normal equations at once, by preconditioned conjugate gradients.

    Without gaps that takes one step. With them each channel has a matrix of its own, too many to factorise
    in turn, as scikit-learn's `Ridge` would.
    """
    is_recorded, diagonal = np.isfinite(counts), np.square(design).sum(0)[:, None] + penalties
    residual = design.T @ np.nan_to_num(counts)
    solution, direction = np.zeros_like(residual), residual / diagonal
    size = (residual * direction).sum(0)
    enough = TOLERANCE**2 * size
    for _ in range(100 * len(diagonal)):
        if not (is_open := size > enough).any():
            return solution
        image = design.T @ (is_recorded * (design @ direction)) + penalties * direction
        step = size / np.where(is_open, (direction * image).sum(0), np.inf)
        solution += step * direction
        residual -= step * image
        size, previous = (residual**2 / diagonal).sum(0), size
        direction = residual / diagonal + size / np.where(is_open, previous, np.inf) * direction
    raise ConvergenceError("ridge regression did not converge")
