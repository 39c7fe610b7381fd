"""Compiled inner loops of the fixed-point solver, for networks so small that torch's overhead dominates."""

import math

import numba
import numpy as np

# Reassociation lets sums vectorise. NaN and infinity keep their meaning, so divergence is still seen.
kernel = numba.njit(
    cache=True, fastmath={"reassoc", "contract", "nsz", "arcp"}, error_model="numpy", nogil=True
)


@kernel
def activate(current: float, softness: float, saturation: float) -> float:
    if current >= 36 * softness:
        drive = current
    elif current <= -36 * softness:
        drive = 0.0
    else:
        drive = softness * math.log1p(math.exp(current / softness))
    return drive / (1 + saturation * drive)


@kernel
def multiply(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    """out = matrix.T @ vector, skipping the rows of silent neurons."""
    out[:] = 0
    for row in range(matrix.shape[0]):
        factor = vector[row]
        if factor != 0:
            for column in range(matrix.shape[1]):
                out[column] += factor * matrix[row, column]


@kernel
def relax(
    outgoing: np.ndarray,
    stimulation: np.ndarray,
    rates: np.ndarray,
    softness: float,
    saturation: float,
    step: float,
    tolerance: float,
    max_steps: int,
) -> np.ndarray:
    """Integrate `rates` [batch, N] in place; `outgoing` is J transposed. Returns each row's residual."""
    residuals = np.zeros(len(rates), rates.dtype)
    current = np.empty(rates.shape[1], rates.dtype)
    for sample in range(len(rates)):
        state = rates[sample]
        for _ in range(max_steps):
            multiply(outgoing, state, current)
            residual = 0.0
            for i in range(len(state)):
                change = activate(current[i] + stimulation[sample, i], softness, saturation) - state[i]
                state[i] += step * change
                if abs(change) > residual or math.isnan(change):
                    residual = abs(change)
            residuals[sample] = residual
            if not residual > tolerance:
                break
    return residuals


@kernel
def relax_adjoint(
    weights: np.ndarray,
    slopes: np.ndarray,
    gradient: np.ndarray,
    adjoint: np.ndarray,
    step: float,
    tolerance: float,
    max_steps: int,
) -> np.ndarray:
    """Solve adjoint = slopes * (gradient + J.T adjoint) in place. Returns each row's residual."""
    residuals = np.zeros(len(adjoint), adjoint.dtype)
    feedback = np.empty(adjoint.shape[1], adjoint.dtype)
    for sample in range(len(adjoint)):
        state = adjoint[sample]
        for _ in range(max_steps):
            multiply(weights, state, feedback)
            residual = 0.0
            for i in range(len(state)):
                change = slopes[sample, i] * (gradient[sample, i] + feedback[i]) - state[i]
                state[i] += step * change
                if abs(change) > residual or math.isnan(change):
                    residual = abs(change)
            residual /= max(1.0, np.abs(state).max())  # a slow network amplifies, rounding included
            residuals[sample] = residual
            if not residual > tolerance:
                break
    return residuals
