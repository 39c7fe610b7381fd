"""The roll-out of a `PolynomialRule` and its hand-written backward pass, compiled.

`control/planning/rollout.py` states the same computation in plain torch. The weights are laid out as in
`plasticity.py`, so that a segment takes one pass over them each way. A name that starts with `on_` is the
gradient of the loss on what follows. `units` and `gains` are the two parts of `model.units.Units`.
"""

import numpy as np

from stimtrain.kernels.activation import activate
from stimtrain.kernels.compiler import kernel
from stimtrain.kernels.fixed_point import approach
from stimtrain.kernels.linalg import add_outer, multiply, project
from stimtrain.kernels.plasticity import ONE, TWO, ZERO, change, change_slopes, row_of

Solving = tuple[float, float, int]  # the solver's Euler step, its tolerance and its most steps

ONSET = np.float32(0.002)  # the rate at which a neuron has half its gain


@kernel
def _settle(
    sizes: np.ndarray,
    signs: np.ndarray,
    drive: np.ndarray,
    rates: np.ndarray,
    shape: np.ndarray,
    solving: Solving,
) -> float:
    """Integrate `rates` in place, and return the residual."""
    (step, tolerance, max_steps), residual = solving, np.inf
    goal, signed = np.empty_like(rates), np.empty_like(rates)
    for _ in range(max_steps):
        np.multiply(signs, rates, signed)
        multiply(sizes, signed, goal)
        goal += drive
        activate(goal, shape)
        residual = approach(rates, goal, step)
        if not residual > tolerance:
            break
    return residual


@kernel
def _unit(units: np.ndarray | None, j: int, i: int) -> float:
    """Numba compiles this branch away, so a network without units pays nothing."""
    if units is None:
        return ONE
    return units[j, i]


@kernel
def _predict(
    sizes: np.ndarray,
    mask: np.ndarray,
    units: np.ndarray | None,
    terms: np.ndarray,
    bound: float,
    own_rates: np.ndarray,
    later: np.ndarray,
) -> None:
    for j in range(len(own_rates)):
        row, pre = row_of(terms, j, bound), own_rates[j]
        for i in range(len(own_rates)):
            size = sizes[j, i]
            step = change(row, size * _unit(units, j, i), own_rates[i], pre)
            later[j, i] = max(size + mask[j, i] * step, ZERO)


@kernel
def _advance(
    sizes: np.ndarray,
    mask: np.ndarray,
    signs: np.ndarray,
    units: np.ndarray | None,
    gains: np.ndarray,
    terms: np.ndarray,
    bound: float,
    rates: np.ndarray,
    direction: np.ndarray,
    later: np.ndarray,
    currents: np.ndarray,
    both: np.ndarray,
) -> None:
    """Write a segment's final sizes to `later`, J rates to `currents`, and (J + J.T) direction to `both`."""
    currents[:] = 0
    both[:] = 0
    own_rates = gains * rates
    for j in range(len(rates)):
        row, pre = row_of(terms, j, bound), own_rates[j]
        output, push, sent = signs[j] * rates[j], signs[j] * direction[j], sizes.dtype.type(0)
        for i in range(len(rates)):
            size = sizes[j, i]
            step = change(row, size * _unit(units, j, i), own_rates[i], pre)
            later[j, i] = max(size + mask[j, i] * step, ZERO)
            currents[i] += size * output
            both[i] += size * push
            sent += size * direction[i]
        both[j] += signs[j] * sent


@kernel
def forward(
    tape: np.ndarray,
    middles: np.ndarray,
    mask: np.ndarray,
    signs: np.ndarray,
    units: np.ndarray | None,
    gains: np.ndarray,
    terms: np.ndarray,
    bound: float,
    lengths: np.ndarray,
    shape: np.ndarray,
    drive: np.ndarray,
    rates: np.ndarray,
    onsets: np.ndarray,
    modes: np.ndarray,
    solving: Solving,
    waypoints: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Fill tape[1:] from tape[0].

    Returns J at the waypoints, the currents, the feedback, its slopes in the rates, its directions, and the
    residuals of the rates. `modes` takes one step of power iteration in place, after the feedback along it
    is measured.

    The last segments have a row each of `drive`, and their `rates` are solved for in place, from a warm
    start. So are their `onsets`, the rates in their first cycle, which predict the sizes at their `middles`.
    """
    currents, feedback_slopes, directions = np.empty_like(rates), np.empty_like(rates), np.empty_like(rates)
    feedback, gain, both, n = np.empty_like(lengths), np.empty_like(signs), np.empty_like(signs), len(signs)
    saturation, residuals = shape[1].astype(rates.dtype), np.zeros(len(drive))
    for s in range(len(lengths)):
        sizes, state, mode, direction = tape[s], rates[s], modes[s], directions[s]
        k = s - len(lengths) + len(drive)
        if k >= 0:
            if lengths[s] > 1:
                _settle(sizes, signs, drive[k], onsets[k], shape, solving)
                half = terms * ((lengths[s] - ONE) / TWO)
                _predict(sizes, mask, units, half, bound, gains * onsets[k], middles[k])
            residuals[k] = _settle(
                middles[k] if lengths[s] > 1 else sizes, signs, drive[k], state, shape, solving
            )
        for i in range(n):
            gain[i] = state[i] / (state[i] + ONSET) * (ONE - saturation[i] * state[i])
            direction[i] = gain[i] * mode[i]
        scaled, later = terms * lengths[s], tape[s + 1]
        _advance(sizes, mask, signs, units, gains, scaled, bound, state, direction, later, currents[s], both)
        twice = squares = sizes.dtype.type(0)
        for i in range(n):
            share = ONE / (state[i] + ONSET)
            gain_slope = share * ((ONE - saturation[i] * state[i]) * ONSET * share - saturation[i] * state[i])
            feedback_slopes[s, i] = mode[i] * both[i] * gain_slope
            twice += direction[i] * both[i]
            # Power iteration on Id + 2 sym(...), which favours the top eigenvalue.
            mode[i] += gain[i] * both[i]
            squares += mode[i] * mode[i]
        feedback[s] = twice / TWO
        mode /= np.sqrt(squares)
    weights = np.empty((len(waypoints), n, n), tape.dtype)
    for k in range(len(waypoints)):
        for i in range(n):
            for j in range(n):
                weights[k, i, j] = signs[j] * tape[waypoints[k], j, i]
    return weights, currents, feedback, feedback_slopes, directions, residuals


@kernel
def _retreat(
    sizes: np.ndarray,
    mask: np.ndarray,
    signs: np.ndarray,
    units: np.ndarray | None,
    gains: np.ndarray,
    terms: np.ndarray,
    bound: float,
    rates: np.ndarray,
    later: np.ndarray,
    leak: float,
    on_currents: np.ndarray,
    on_sizes: np.ndarray,
    on_rates: np.ndarray,
) -> None:
    """Take `on_sizes` and `on_currents` back through `_advance`: into `on_sizes`, and added to `on_rates`."""
    share, own_rates, on_own = sizes.dtype.type(leak), gains * rates, np.zeros_like(rates)
    for j in range(len(rates)):
        row, pre, output = row_of(terms, j, bound), own_rates[j], signs[j] * rates[j]
        on_pre = sent = sizes.dtype.type(0)
        for i in range(len(rates)):
            size, gradient = sizes[j, i], on_sizes[j, i]
            gradient = gradient if later[j, i] > ZERO else share * min(gradient, ZERO)
            on_change, unit = gradient * mask[j, i], _unit(units, j, i)
            by_size, by_post, by_pre = change_slopes(row, size * unit, own_rates[i], pre)
            on_sizes[j, i] = gradient + on_change * by_size * unit + output * on_currents[i]
            on_own[i] += on_change * by_post
            on_pre += on_change * by_pre
            sent += size * on_currents[i]
        on_own[j] += on_pre
        on_rates[j] += signs[j] * sent
    on_rates += gains * on_own


@kernel
def _unsettle(
    sizes: np.ndarray,
    signs: np.ndarray,
    rates: np.ndarray,
    slopes: np.ndarray,
    solving: Solving,
    on_rates: np.ndarray,
    on_sizes: np.ndarray,
) -> float:
    """Take `on_rates` back through `_settle`, in place and added to `on_sizes`, and return the residual."""
    (step, tolerance, max_steps), residual = solving, 0.0
    direct, scale, sent = on_rates.copy(), max(np.abs(on_rates).max(), 1e-30), np.empty_like(signs)
    for _ in range(max_steps):
        project(sizes, slopes * on_rates, sent)
        residual = approach(on_rates, direct + signs * sent, step) / scale
        if not residual > tolerance:
            break
    add_outer(on_sizes, signs * rates, slopes * on_rates)
    return residual


@kernel
def backward(
    tape: np.ndarray,
    middles: np.ndarray,
    mask: np.ndarray,
    signs: np.ndarray,
    units: np.ndarray | None,
    gains: np.ndarray,
    terms: np.ndarray,
    bound: float,
    lengths: np.ndarray,
    rates: np.ndarray,
    onsets: np.ndarray,
    slopes: np.ndarray,
    leak: float,
    solving: Solving,
    waypoints: np.ndarray,
    feedback_slopes: np.ndarray,
    directions: np.ndarray,
    on_weights: np.ndarray,
    on_rates: np.ndarray,
    on_currents: np.ndarray,
    on_feedback: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """The whole gradient on the rates and the onsets, from those on the trajectory, and its residuals.

    Where rates were solved for, this is the gradient on each neuron's own rate with the others free to
    follow: times the slope, that on its stimulation. `slopes` [2, solved, N] are at those rates and onsets.
    """
    on_sizes, on_middle, totals = np.zeros_like(mask), np.empty_like(mask), on_rates.copy()
    on_onsets, residuals, nothing = np.zeros_like(onsets), np.zeros(len(onsets)), np.zeros_like(signs)
    waypoint = len(waypoints) - 1
    for s in range(len(lengths) - 1, -1, -1):
        if waypoint >= 0 and waypoints[waypoint] == s + 1:
            for j in range(len(signs)):
                for i in range(len(signs)):
                    on_sizes[j, i] += signs[j] * on_weights[waypoint, i, j]
            waypoint -= 1
        sizes, total, scaled = tape[s], totals[s], terms * lengths[s]
        network = sizes, mask, signs, units, gains
        _retreat(*network, scaled, bound, rates[s], tape[s + 1], leak, on_currents[s], on_sizes, total)
        if on_feedback[s]:
            total += on_feedback[s] * feedback_slopes[s]
            add_outer(on_sizes, on_feedback[s] * signs * directions[s], directions[s])
        k = s - len(lengths) + len(onsets)
        if k < 0:
            continue
        if lengths[s] <= 1:
            residuals[k] = _unsettle(sizes, signs, rates[s], slopes[0, k], solving, total, on_sizes)
            continue
        on_middle[:] = 0
        residuals[k] = _unsettle(middles[k], signs, rates[s], slopes[0, k], solving, total, on_middle)
        scaled = terms * ((lengths[s] - ONE) / TWO)
        _retreat(*network, scaled, bound, onsets[k], middles[k], leak, nothing, on_middle, on_onsets[k])
        _unsettle(sizes, signs, onsets[k], slopes[1, k], solving, on_onsets[k], on_sizes)
        on_sizes += on_middle
    return totals, on_onsets, residuals
