"""Confidence bounds on accuracies and means, from trials whose errors may come in runs."""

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


def standard_errors_with_runs(z: float, deviations: np.ndarray) -> float:
    """Return how many standard errors of independent repeats bound a mean at the risk of `z`.

    As in `lower_bound_with_runs`, the worst correlation that the repeats leave open counts.

    Args:
        deviations: [repeats, inputs, outputs], of readings from their means, with NaN for gaps.
    """
    with np.errstate(invalid="ignore"):  # a series that never varies says nothing
        scaled = deviations / np.sqrt(np.nansum(deviations**2, 0) / np.isfinite(deviations).sum(0))
    # One product for each repeat, since a slow state may move all outputs together.
    products = np.ma.masked_invalid(scaled[1:] * scaled[:-1]).mean(axis=(1, 2)).compressed()
    if z <= 0 or not products.any():
        return z
    seen = products.mean()
    correlations = np.linspace(0, np.clip(seen, CORRELATION, 0.9), 11)
    expected = correlations - (1 + 3 * correlations) / len(deviations)  # Kendall's bias, of a short series
    deviance = len(products) * (expected - seen).clip(0) ** 2 / np.mean(products**2)
    return math.sqrt(((z**2 - deviance) * (1 + correlations) / (1 - correlations)).max(initial=z**2))


def wilson_interval(accuracy: float, rows: float) -> tuple[float, float]:
    """Return the 95% interval of an accuracy on so many independent `rows`."""
    spread = Z_95 * math.sqrt(max(0.0, accuracy * (1 - accuracy)) * rows + Z_95**2 / 4)
    centre, total = accuracy * rows + Z_95**2 / 2, rows + Z_95**2
    low, high = (centre - spread) / total, (centre + spread) / total
    return max(0.0, min(accuracy, low)), min(1.0, max(accuracy, high))
