"""The roll-out of a `PolynomialRule` and its hand-written backward pass, compiled.

`rollout.py` states the same computation in plain torch, and the tests hold the two together. Here the
weights are sizes |J|, and `terms` [6, N] is one cycle's change in size for each term and column.
"""

import numpy as np

from stimtrain.model.kernels import activate, add_outer, kernel, multiply, project

ZERO, HALF, ONE, TWO = np.float32(0), np.float32(0.5), np.float32(1), np.float32(2)
ONSET = np.float32(0.002)  # the rate at which a neuron has half its gain
SETTLING_STEP, SETTLING_STEPS = np.float32(0.8), 40


@kernel
def _settle(
    sizes: np.ndarray,
    signs: np.ndarray,
    drive: np.ndarray,
    rates: np.ndarray,
    shape: np.ndarray,
    limit: float,
) -> None:
    current, signed = np.empty_like(rates), np.empty_like(rates)
    for _ in range(SETTLING_STEPS):
        np.multiply(signs, rates, signed)
        project(sizes, signed, current)
        residual = 0.0
        for i in range(len(rates)):
            change = activate(current[i] + drive[i], shape[0], shape[1]) - rates[i]
            rates[i] += SETTLING_STEP * change
            residual = max(residual, abs(change))
        if residual < limit:
            break


@kernel
def _advance(
    sizes: np.ndarray, mask: np.ndarray, terms: np.ndarray, rates: np.ndarray, bound: float, out: np.ndarray
) -> None:
    linear, constant, square = terms[0] * rates, terms[1] * rates, terms[2] * rates
    scaling, decay, pull = terms[3], terms[4], terms[5]
    inverse_bound = sizes.dtype.type(1 / bound)
    for i in range(len(rates)):
        post, post2 = rates[i], rates[i] * rates[i]
        for j in range(len(rates)):
            size = sizes[i, j]
            excess = max(size * inverse_bound - ONE, ZERO)
            change = post * linear[j] + constant[j] + post2 * square[j]
            change += size * (post2 * scaling[j] + decay[j]) + pull[j] * excess * excess
            out[i, j] = max(size + mask[i, j] * change, ZERO)


@kernel
def forward(
    tape: np.ndarray,
    mask: np.ndarray,
    signs: np.ndarray,
    terms: np.ndarray,
    bound: float,
    lengths: np.ndarray,
    shape: np.ndarray,
    drive: np.ndarray,
    rates: np.ndarray,
    modes: np.ndarray,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Fill tape[1:] from tape[0]; return the currents, the feedback, its slopes in the rates, its directions.

    If `drive` has rows, `rates` is a warm start and is solved for in place. `modes` takes one step of
    power iteration in place, after the feedback along it is measured.
    """
    currents, feedback_slopes, directions = np.empty_like(rates), np.empty_like(rates), np.empty_like(rates)
    feedback = np.empty_like(lengths)
    received, sent = np.empty_like(signs), np.empty_like(signs)
    for s in range(len(lengths)):
        sizes, state, mode = tape[s], rates[s], modes[s]
        if len(drive):
            _settle(sizes, signs, drive[s], state, shape, tolerance)
        project(sizes, signs * state, currents[s])
        opening, headroom = state / (state + ONSET), ONE - shape[1] * state
        gain = opening * headroom
        direction = np.multiply(gain, mode, directions[s])
        project(sizes, signs * direction, received)
        multiply(sizes, direction, sent)
        both = received + signs * sent
        feedback[s] = HALF * (direction * both).sum()
        feedback_slopes[s] = mode * both * (headroom * ONSET / (state + ONSET) ** 2 - shape[1] * opening)
        mode += gain * both  # power iteration on Id + 2 sym(...): the shift favours the top eigenvalue
        mode /= np.sqrt((mode * mode).sum())
        _advance(sizes, mask, terms * lengths[s], state, bound, tape[s + 1])
    return currents, feedback, feedback_slopes, directions


@kernel
def _retreat(
    sizes: np.ndarray,
    later: np.ndarray,
    mask: np.ndarray,
    terms: np.ndarray,
    rates: np.ndarray,
    bound: float,
    revival: float,
    on_sizes: np.ndarray,
    on_rates: np.ndarray,
) -> None:
    """Take the gradient `on_sizes` back through `_advance` in place, and add to `on_rates`."""
    n = len(rates)
    linear, square = terms[0] * rates, terms[2] * rates
    by_post, by_pre, by_post2, scaling, decay = terms[0], terms[1], terms[2], terms[3], terms[4]
    inverse_bound, leak = sizes.dtype.type(1 / bound), sizes.dtype.type(revival)
    pull = TWO * inverse_bound * terms[5]
    on_pre, on_change = np.zeros_like(rates), np.empty_like(rates)
    for i in range(n):
        post, post2, on_post = rates[i], rates[i] * rates[i], sizes.dtype.type(0)
        for j in range(n):
            gradient = on_sizes[i, j]
            gradient = gradient if later[i, j] > ZERO else leak * min(gradient, ZERO)
            on_change[j] = gradient * mask[i, j]
            excess = max(sizes[i, j] * inverse_bound - ONE, ZERO)
            on_sizes[i, j] = gradient + on_change[j] * (post2 * scaling[j] + decay[j] + pull[j] * excess)
        for j in range(n):
            on_post += on_change[j] * (linear[j] + TWO * post * (square[j] + sizes[i, j] * scaling[j]))
            on_pre[j] += on_change[j] * (post * by_post[j] + by_pre[j] + post2 * by_post2[j])
        on_rates[i] += on_post
    on_rates += on_pre


@kernel
def backward(
    tape: np.ndarray,
    mask: np.ndarray,
    signs: np.ndarray,
    terms: np.ndarray,
    bound: float,
    lengths: np.ndarray,
    rates: np.ndarray,
    slopes: np.ndarray,
    revival: float,
    tolerance: float,
    waypoints: np.ndarray,
    on_waypoints: np.ndarray,
    on_currents: np.ndarray,
    on_feedback: np.ndarray,
    directions: np.ndarray,
    on_rates: np.ndarray,
) -> None:
    """Complete `on_rates` in place. `directions` are the modes of the feedback, times the gains.

    If `slopes` has rows the rates were solved for, and `on_rates` ends as the gradient on each neuron's
    own rate with the others free to follow: times the slope, that on its stimulation.
    """
    on_sizes, sent = np.zeros_like(mask), np.empty_like(signs)
    waypoint = len(waypoints) - 1
    for s in range(len(lengths) - 1, -1, -1):
        if waypoint >= 0 and waypoints[waypoint] == s + 1:
            on_sizes += on_waypoints[waypoint]
            waypoint -= 1
        sizes, total = tape[s], on_rates[s]
        _retreat(sizes, tape[s + 1], mask, terms * lengths[s], rates[s], bound, revival, on_sizes, total)
        multiply(sizes, on_currents[s], sent)
        total += signs * sent
        on_input = on_currents[s].copy()
        if len(slopes):
            direct, limit = total.copy(), 10 * tolerance * np.abs(total).max()
            for _ in range(SETTLING_STEPS):
                multiply(sizes, slopes[s] * total, sent)
                change = direct + signs * sent - total
                total += SETTLING_STEP * change
                if not np.abs(change).max() > limit:
                    break
            on_input += slopes[s] * total
        add_outer(on_sizes, on_input, signs * rates[s])
        add_outer(on_sizes, on_feedback[s] * directions[s], signs * directions[s])


@kernel
def infeasibility(
    rates: np.ndarray,
    currents: np.ndarray,
    feedback: np.ndarray,
    saturation: float,
    limits: tuple[float, float, float],
    prices: tuple[float, float],
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """`loss.Infeasibility`, and its gradient on each of the three arrays."""
    (stable, low, high), (of_feedback, of_range), total = limits, prices, 0.0
    on_rates, on_currents, on_feedback = np.empty_like(rates), np.empty_like(rates), np.empty_like(feedback)
    for s in range(len(rates)):
        excess = max(feedback[s] - stable, 0.0)
        on_feedback[s] = 2 * of_feedback * excess
        total += of_feedback * excess**2
        for i in range(rates.shape[1]):
            gain = 1 / (1 - saturation * rates[s, i])
            needed = gain * rates[s, i] - currents[s, i]
            outside = needed - min(max(needed, low), high)
            on_currents[s, i] = -2 * of_range * outside
            on_rates[s, i] = 2 * of_range * outside * gain**2
            total += of_range * outside**2
    return total, on_rates, on_currents, on_feedback
