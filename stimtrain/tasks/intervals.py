"""Confidence bounds on an accuracy."""

import math
from statistics import NormalDist

import numpy as np

Z_95 = 1.96
CORRELATION = 0.5  # between one trial's error and the next, that is allowed for unless the trials rule it out
MEMORY = 4.0  # the sum of the correlations at all lags, over that at lag 1


def lower_bound(accuracy: float, trials: float, z: float) -> float:
    """Return Clopper and Pearson's lower bound, at the one-sided risk of `z` standard errors."""
    from scipy.special import betaincinv

    if not (accuracy > 0 and trials):
        return 0.0
    if trials == math.inf or z <= 0:
        return accuracy
    right = min(accuracy, 1) * trials
    return float(betaincinv(right, trials - right + 1, NormalDist().cdf(-z)))


def lower_bound_with_runs(accuracy: float, trials: float, z: float, errors: np.ndarray) -> float:
    """Return `lower_bound` for `errors` [trials], from 0 to 1 and in their order, that may come in runs.

    Correlated trials are worth fewer. As in a profile likelihood, each correlation is tried with what is left
    of z^2 after its deviance, and the worst counts. So errors that are seen to come singly cost little.
    """
    from scipy.special import rel_entr

    count, rate = errors[:-1].sum(), float(errors.mean())
    again = float(errors[:-1] @ errors[1:] / count) if count else rate  # the share followed by another
    seen = (again - rate) / (1 - rate) if rate < 1 else 0.0
    bounds = []
    for correlation in np.linspace(0, max(CORRELATION, seen), 11):
        expected = min(max(again, rate + correlation * (1 - rate)), 1)
        deviance = 2 * count * (rel_entr(again, expected) + rel_entr(1 - again, 1 - expected))
        worth = trials / (1 + 2 * MEMORY * correlation)
        bounds.append(lower_bound(accuracy, worth, math.sqrt(max(0.0, z**2 - deviance))))
    return min(bounds)


def wilson_interval(accuracy: float, rows: float) -> tuple[float, float]:
    """Return the 95% interval of an accuracy on so many independent `rows`."""
    spread = Z_95 * math.sqrt(max(0.0, accuracy * (1 - accuracy)) * rows + Z_95**2 / 4)
    centre, total = accuracy * rows + Z_95**2 / 2, rows + Z_95**2
    low, high = (centre - spread) / total, (centre + spread) / total
    return max(0.0, min(accuracy, low)), min(1.0, max(accuracy, high))
