"""Cross-validation: choosing a penalty, and scoring a model on trials that it was not fitted to."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stimtrain.estimation.recordings import gaps
from stimtrain.estimation.recordings.trials import Patterns, Recordings

log = logging.getLogger(__name__)

LOG_EVERY = 5.0  # seconds, at least, between two lines on the progress
FOLDS = 4
NEVER = -1  # the fold of a trial that is always fitted
LEAST_PATTERNS = 20  # to hold out whole stimuli

Predictor = Callable[[np.ndarray], np.ndarray]  # from stimulation to expected counts


@dataclass(frozen=True, eq=False)
class Split:
    """Which trials are held out together.

    Attributes:
        fold: [trials], from 0, or `NEVER`.
        by_pattern: whether all repeats of a stimulus share a fold, so that new stimuli are being predicted.
        group: [trials], the same for trials that were drawn together: the pattern, or else the trial.
    """

    fold: np.ndarray
    by_pattern: bool
    group: np.ndarray

    @classmethod
    def of(cls, recordings: Recordings, rng: np.random.Generator) -> "Split":
        """Hold out whole stimuli if there are twice as many as they have dimensions, and else single trials.

        With fewer, as when each electrode is tried alone, the rest would say nothing about a missing one.
        References are never held out, since their many repeats would decide the score.
        """
        patterns = recordings.patterns()
        usual = np.flatnonzero(~patterns.is_reference)
        if len(usual) >= max(LEAST_PATTERNS, 2 * np.linalg.matrix_rank(patterns.stimulation[usual])):
            fold = np.full(len(patterns.repeats), NEVER)
            fold[usual] = rng.permutation(len(usual)) % FOLDS
            return cls(fold[patterns.index], True, patterns.index)
        trials = np.arange(len(patterns.index))
        dealt = np.lexsort((rng.random(len(trials)), patterns.index))  # each stimulus goes round the folds
        return cls(dealt.argsort() % FOLDS, False, trials)

    @property
    def scored(self) -> np.ndarray:
        return self.fold != NEVER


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
