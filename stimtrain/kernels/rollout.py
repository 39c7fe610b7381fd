"""The compiled copy of `model.rollout.trajectory`, with a hand-written backward pass.

The weights are laid out as in `plasticity.py`, so that a row of the protocol takes one pass over them each
way. A name that starts with `on_` is the gradient of the loss on what follows.
"""

from typing import NamedTuple

import numpy as np

from stimtrain.kernels import measured_rule
from stimtrain.kernels.activation import activate, slopes_of
from stimtrain.kernels.compiler import kernel
from stimtrain.kernels.fixed_point import approach
from stimtrain.kernels.linalg import add_outer, multiply, project
from stimtrain.kernels.plasticity import KNOTS, ONE, TWO, ZERO, interpolated, locate, polynomial, row_of

GRADIENT_SLACK = 100  # times the tolerance of the rates: descent needs no more than a direction


class Model(NamedTuple):
    """A `Network`'s buffers, a rule in one of three forms, and the solver's limits."""

    mask: np.ndarray
    signs: np.ndarray
    size_scale: np.ndarray
    rate_scale: np.ndarray
    shape: np.ndarray
    terms: np.ndarray
    bound: float
    table: np.ndarray  # [2, KNOTS, KNOTS * KNOTS], by the presynaptic type and rate; or empty
    measured: measured_rule.Tables
    solving: tuple[float, float, int]


@kernel
def _settle(model: Model, sizes: np.ndarray, drive: np.ndarray, rates: np.ndarray) -> float:
    """Integrate `rates` in place, and return the residual."""
    (step, tolerance, max_steps), residual = model.solving, np.inf
    goal, signed = np.empty_like(rates), np.empty_like(rates)
    for _ in range(max_steps):
        np.multiply(model.signs, rates, signed)
        multiply(sizes, signed, goal)
        goal += drive
        activate(goal, model.shape)
        residual = approach(rates, goal, step)
        if not residual > tolerance:
            break
    return residual


@kernel
def _settle_backward(
    model: Model,
    sizes: np.ndarray,
    rates: np.ndarray,
    least_slope: float,
    on_rates: np.ndarray,
    on_sizes: np.ndarray,
) -> np.ndarray:
    """Take `on_rates` back through `_settle`: add to `on_sizes`, and return the gradient on the drive."""
    (step, tolerance, max_steps), signs = model.solving, model.signs
    slopes = slopes_of(rates.reshape(1, -1), model.shape)[0]
    total, scale = on_rates.copy(), max(np.abs(on_rates).max(), 1e-30)
    goal, sent = np.empty_like(rates), np.empty_like(rates)
    for _ in range(max_steps):
        np.multiply(slopes, total, sent)
        project(sizes, sent, goal)
        for i in range(len(goal)):
            goal[i] = on_rates[i] + signs[i] * goal[i]
        if not approach(total, goal, step) > GRADIENT_SLACK * tolerance * scale:
            break
    add_outer(on_sizes, signs * rates, slopes * total)
    return np.maximum(slopes, rates.dtype.type(least_slope)) * total


@kernel
def _tabulated(model: Model, sizes: np.ndarray, rates: np.ndarray, changes: np.ndarray) -> None:
    """Look up each synapse's change and its three slopes [4, N, N] in the table."""
    n = len(rates)
    knots, places = np.empty(n, np.int32), np.empty((2, n), rates.dtype)
    size_knots, size_places, own_sizes = np.empty_like(knots), np.empty_like(places), np.empty_like(rates)
    plane, rise = np.empty_like(model.table[0, 0]), np.empty_like(model.table[0, 0])
    locate(rates, knots, places)
    used = KNOTS * (knots.max() + 2)
    for j in range(n):
        planes = model.table[int(model.signs[j] < 0)]
        below, above, way = planes[knots[j]], planes[knots[j] + 1], places[0, j]
        for k in range(used):
            rise[k] = above[k] - below[k]
            plane[k] = below[k] + way * rise[k]
        np.multiply(sizes[j], model.size_scale[j], own_sizes)
        locate(own_sizes, size_knots, size_places)
        for i in range(n):
            at = np.uint32(KNOTS * knots[i] + size_knots[i])
            change, by_size, by_post, by_pre = interpolated(plane, rise, at, places[0, i], size_places[0, i])
            changes[0, j, i], changes[1, j, i] = change, by_size * size_places[1, i]
            changes[2, j, i], changes[3, j, i] = by_post * places[1, i], by_pre * places[1, j]


@kernel
def _advance(model: Model, sizes: np.ndarray, rates: np.ndarray, cycles: float, later: np.ndarray) -> None:
    """Write the sizes after so many `cycles` at `rates` to `later`."""
    own_rates, mask, scale, n = model.rate_scale * rates, model.mask, model.size_scale, len(rates)
    if len(model.measured.knots):
        measured_rule.advance(model.measured, model.signs, mask, scale, sizes, own_rates, cycles, later)
        return
    changes = np.empty((4 * len(model.table) // 2, n, n), rates.dtype)
    if len(changes):
        _tabulated(model, sizes, own_rates, changes)
    for j in range(n):
        row, pre = row_of(model.terms, j, model.bound), own_rates[j]
        for i in range(n):
            size = sizes[j, i]
            change = (
                changes[0, j, i]
                if len(changes)
                else polynomial(row, size * scale[j, i], own_rates[i], pre)[0]
            )
            later[j, i] = max(size + cycles * mask[j, i] * change, ZERO)


@kernel
def _advance_backward(
    model: Model,
    sizes: np.ndarray,
    rates: np.ndarray,
    cycles: float,
    later: np.ndarray,
    leak: float,
    on_sizes: np.ndarray,
) -> np.ndarray:
    """Take `on_sizes` back through `_advance` in place, and return the gradient on the rates."""
    own_rates, mask, scale, n = model.rate_scale * rates, model.mask, model.size_scale, len(rates)
    share, on_own = rates.dtype.type(leak), np.zeros_like(rates)
    if len(model.measured.knots):
        return model.rate_scale * measured_rule.advance_backward(
            model.measured, model.signs, mask, scale, sizes, own_rates, cycles, later, share, on_sizes
        )
    changes = np.empty((4 * len(model.table) // 2, n, n), rates.dtype)
    if len(changes):
        _tabulated(model, sizes, own_rates, changes)
    for j in range(n):
        row, pre, on_pre = row_of(model.terms, j, model.bound), own_rates[j], rates.dtype.type(0)
        for i in range(n):
            if len(changes):
                by_size, by_post, by_pre = changes[1, j, i], changes[2, j, i], changes[3, j, i]
            else:
                _, by_size, by_post, by_pre = polynomial(row, sizes[j, i] * scale[j, i], own_rates[i], pre)
            exact = on_sizes[j, i] if later[j, i] > ZERO else ZERO
            gradient = exact + share * min(on_sizes[j, i] - exact, ZERO)
            on_change = gradient * mask[j, i] * cycles
            on_sizes[j, i] = gradient + on_change * by_size * scale[j, i]
            on_own[i] += on_change * by_post
            on_pre += on_change * by_pre
        on_own[j] += on_pre
    return model.rate_scale * on_own


@kernel
def forward(
    model: Model,
    tape: np.ndarray,
    middles: np.ndarray,
    drive: np.ndarray,
    durations: np.ndarray,
    rates: np.ndarray,
    given: int,
    parallel: bool,
) -> np.ndarray:
    """Fill the sizes tape[1:] from tape[0], and return the residuals of the rates.

    `rates` [2, rows, N] are those halfway through each row, and in its first cycle, which predict the sizes
    at its `middles`. They are solved for in place, from a warm start, in all but the first `given` rows.
    Rows that are `parallel` all start from tape[0].
    """
    residuals = np.zeros(len(durations))
    for s, cycles in enumerate(durations):
        sizes = tape[0 if parallel else s]
        if s >= given and cycles > 1:
            _settle(model, sizes, drive[s], rates[1, s])
            _advance(model, sizes, rates[1, s], (cycles - ONE) / TWO, middles[s])
        if s >= given:
            residuals[s] = _settle(model, middles[s] if cycles > 1 else sizes, drive[s], rates[0, s])
        _advance(model, sizes, rates[0, s], cycles, tape[s + 1])
    return residuals


@kernel
def backward(
    model: Model,
    tape: np.ndarray,
    middles: np.ndarray,
    durations: np.ndarray,
    rates: np.ndarray,
    given: int,
    parallel: bool,
    leak: float,
    least_slope: float,
    kept: np.ndarray,
    on_kept: np.ndarray,
    on_rates: np.ndarray,
) -> np.ndarray:
    """Return the gradient on the drive, or on the given rates.

    It follows from those on the rates, and on the sizes tape[kept].
    """
    on_sizes, on_middle = np.zeros_like(model.mask), np.empty_like(model.mask)
    on_drive = np.empty_like(on_rates)
    for s in range(len(durations) - 1, -1, -1):
        if parallel:
            on_sizes[:] = 0
        for k in np.flatnonzero(kept == s + 1):
            on_sizes += on_kept[k]
        sizes, cycles = tape[0 if parallel else s], durations[s]
        total = _advance_backward(model, sizes, rates[0, s], cycles, tape[s + 1], leak, on_sizes)
        total += on_rates[s]
        if s < given:
            on_drive[s] = total
        elif cycles <= 1:
            on_drive[s] = _settle_backward(model, sizes, rates[0, s], least_slope, total, on_sizes)
        else:
            on_middle[:] = 0
            on_drive[s] = _settle_backward(model, middles[s], rates[0, s], least_slope, total, on_middle)
            half = (cycles - ONE) / TWO
            total = _advance_backward(model, sizes, rates[1, s], half, middles[s], leak, on_middle)
            on_drive[s] += _settle_backward(model, sizes, rates[1, s], least_slope, total, on_middle)
            on_sizes += on_middle
    return on_drive
