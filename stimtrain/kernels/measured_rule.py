"""The compiled copy of `MeasuredRule.step`, and its backward pass, with weights as in `plasticity.py`.

The tables are first read at each postsynaptic rate. A row of synapses then needs only two of their columns.
"""

from typing import NamedTuple, cast

import numpy as np

from stimtrain.kernels.compiler import kernel
from stimtrain.kernels.plasticity import ONE, ZERO

HALF, THIRD, SIXTH = (cast(float, np.float32(1 / value)) for value in (2, 3, 6))


class Tables(NamedTuple):
    """A `MeasuredRule`'s knots, and its tables for one cycle. Both are empty under any other rule."""

    knots: np.ndarray
    values: np.ndarray


@kernel
def _columns(rule: Tables, signs: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each cell's knot, its way to the next and that way's slope [2, N], and the tables' columns.

    Those are [4, 2 K, N]: the growth and the decay at each cell's rate, and their slopes in it.
    """
    knots, n, count = rule.knots, len(rates), len(rule.knots)
    below, places = np.empty(n, np.int64), np.empty((2, n), rates.dtype)
    columns = np.empty((4, 2 * count, n), rates.dtype)
    for i in range(n):
        k = max(0, min(np.searchsorted(knots, rates[i], "right") - 1, count - 2))
        gap = knots[k + 1] - knots[k]
        way = (rates[i] - knots[k]) / gap
        below[i], places[0, i], places[1, i] = k + count * (signs[i] < 0), min(way, ONE), (way <= ONE) / gap
        for part in range(2):
            low, high = rule.values[part, below[i]], rule.values[part, below[i] + 1]
            for column in range(2 * count):
                columns[part, column, i] = low[column] + places[0, i] * (high[column] - low[column])
                columns[part + 2, column, i] = places[1, i] * (high[column] - low[column])
    return below, places, columns


@kernel
def _slowing(x: float) -> tuple[float, float]:
    series = ONE + x * (HALF + x * SIXTH)
    inverse = ONE / (ONE + x * series)
    share = series * inverse
    return share, (HALF + x * THIRD) * inverse * inverse - share * share


@kernel
def advance(
    rule: Tables,
    signs: np.ndarray,
    mask: np.ndarray,
    scale: np.ndarray,
    sizes: np.ndarray,
    rates: np.ndarray,
    cycles: float,
    later: np.ndarray,
) -> None:
    below, places, columns = _columns(rule, signs, rates)
    for j in range(len(rates)):
        k, way = below[j], places[0, j]
        grow, grow_next, fade, fade_next = columns[0, k], columns[0, k + 1], columns[1, k], columns[1, k + 1]
        for i in range(len(rates)):
            growth = grow[i] + way * (grow_next[i] - grow[i])
            decay = (fade[i] + way * (fade_next[i] - fade[i])) * scale[j, i]
            time = cycles * mask[j, i]
            later[j, i] = max(
                sizes[j, i] + time * _slowing(time * decay)[0] * (growth - decay * sizes[j, i]), ZERO
            )


@kernel
def advance_backward(
    rule: Tables,
    signs: np.ndarray,
    mask: np.ndarray,
    scale: np.ndarray,
    sizes: np.ndarray,
    rates: np.ndarray,
    cycles: float,
    later: np.ndarray,
    leak: float,
    on_sizes: np.ndarray,
) -> np.ndarray:
    """Take `on_sizes` back through `advance` in place, and return the gradient on the rates."""
    below, places, columns = _columns(rule, signs, rates)
    n, on_rates, on_row = len(rates), np.zeros_like(rates), np.empty((2, len(rates)), rates.dtype)
    on_growth, on_decay = on_row[0], on_row[1]
    for j in range(n):
        k, way, on_pre = below[j], places[0, j], rates.dtype.type(0)
        grow, grow_next, fade, fade_next = columns[0, k], columns[0, k + 1], columns[1, k], columns[1, k + 1]
        for i in range(n):
            growth = grow[i] + way * (grow_next[i] - grow[i])
            decay = (fade[i] + way * (fade_next[i] - fade[i])) * scale[j, i]
            time, size = cycles * mask[j, i], sizes[j, i]
            share, slope = _slowing(time * decay)
            exact = on_sizes[j, i] if later[j, i] > ZERO else ZERO
            gradient = exact + leak * min(on_sizes[j, i] - exact, ZERO)
            on_growth[i] = gradient * time * share
            on_decay[i] = (
                gradient * time * (time * slope * (growth - decay * size) - share * size) * scale[j, i]
            )
            on_sizes[j, i] = gradient - on_growth[i] * decay
        for part in range(2):
            low, high, on_part = columns[part, k], columns[part, k + 1], on_row[part]
            slope_low, slope_high = columns[part + 2, k], columns[part + 2, k + 1]
            for i in range(n):
                on_pre += on_part[i] * (high[i] - low[i])
                on_rates[i] += on_part[i] * (slope_low[i] + way * (slope_high[i] - slope_low[i]))
        on_rates[j] += on_pre * places[1, j]
    return on_rates
