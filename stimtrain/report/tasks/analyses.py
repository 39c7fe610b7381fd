"""The quantities that the figures show, as plain functions of arrays."""

from itertools import combinations

import numpy as np

ACTIVE = 0.01  # the rate, or difference of rates, that counts as a response


def outside_subspace(rates: np.ndarray, pictures: np.ndarray) -> np.ndarray:
    """The share [...] of the squared norm of `rates` [..., outputs] that no mix of `pictures` explains."""
    basis = pictures.astype(float)
    residual = rates - rates @ (np.linalg.pinv(basis) @ basis)
    return _ratio(np.square(residual).sum(-1), np.square(rates).sum(-1))


def overlap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The cosine between activities, along the last axis. Q(0, t) is that with the first cycle."""
    return _ratio((first * second).sum(-1), np.linalg.norm(first, axis=-1) * np.linalg.norm(second, axis=-1))


def mutual_overlap(trials: np.ndarray) -> np.ndarray:
    """Q2: the mean cosine over all pairs of different `trials` [trials, ..., neurons]."""
    units = _ratio(trials, np.linalg.norm(trials, axis=-1, keepdims=True))
    n = len(trials)
    return (np.square(units.sum(0)).sum(-1) - n) / (n * (n - 1))


def separating(rates: np.ndarray, patterns: tuple[int, ...]) -> np.ndarray:
    """Which neurons of `rates` [patterns, neurons] tell every two of these patterns apart."""
    gaps = [np.abs(rates[first] - rates[second]) for first, second in combinations(patterns, 2)]
    return np.min(gaps, axis=0) > ACTIVE


def fourier_amplitudes(stimulation: np.ndarray) -> np.ndarray:
    """[cycles, modes]: the amplitude of the wave that goes k times round a ring, whatever its phase."""
    n = stimulation.shape[-1]
    modes = np.arange(n // 2 + 1)
    is_paired = (modes > 0) & (2 * modes < n)  # with the mode -k, which rfft leaves out
    return np.abs(np.fft.rfft(stimulation)) * np.where(is_paired, 2, 1) / n


def mean_mode(amplitudes: np.ndarray) -> np.ndarray:
    """The mean wave number of each cycle, weighted by power. The uniform mode is left out."""
    power = np.square(amplitudes[:, 1:].round(9))
    return _ratio(power @ np.arange(1, amplitudes.shape[1]), power.sum(1))


def carried_forward(cycles: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """`values` [len(cycles), ...] interpolated `at` other cycles; a run that has ended keeps its last."""
    return np.apply_along_axis(lambda series: np.interp(at, cycles, series), 0, values)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return top / bottom
