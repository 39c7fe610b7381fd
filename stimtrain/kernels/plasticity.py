"""One cycle's change of one synapse, and its derivatives, by a polynomial or from a table.

Here the weights are sizes |J|, with a row for each presynaptic neuron, so that a row shares its coefficients.
`terms` [6, N] is one cycle's change in size for each term of a `PolynomialRule` and each row.
"""

from typing import cast

import numpy as np

from stimtrain.kernels.compiler import kernel

Row = tuple[float, float, float, float, float, float, float]
Change = tuple[float, float, float, float]  # its value, and its slopes in the size and the post and pre rates

# In float32, or they would widen the sums.
ZERO, ONE, TWO = (cast(float, np.float32(value)) for value in (0, 1, 2))
KNOTS = 48  # along each axis of a table. They are evenly spaced in the square root, from 0 to 1
_INTERVALS = np.float32(KNOTS - 1)


@kernel
def row_of(terms: np.ndarray, j: int, bound: float) -> Row:
    """Return the coefficients of presynaptic neuron `j`, and the inverse of the bound."""
    inverse_bound = terms.dtype.type(1 / bound)
    return terms[0, j], terms[1, j], terms[2, j], terms[3, j], terms[4, j], terms[5, j], inverse_bound


@kernel
def polynomial(row: Row, size: float, post: float, pre: float) -> Change:
    by_post, by_pre, by_post2, scaling, decay, pull, inverse_bound = row
    excess = max(size * inverse_bound - ONE, ZERO)
    by_rates = ((by_post2 * pre + scaling * size) * post + by_post * pre) * post + by_pre * pre
    return (
        by_rates + decay * size + pull * excess * excess,
        post * post * scaling + decay + TWO * inverse_bound * pull * excess,
        by_post * pre + post * (TWO * by_post2 * pre + TWO * scaling * size),
        (by_post2 * post + by_post) * post + by_pre,
    )


@kernel
def locate(values: np.ndarray, knots: np.ndarray, places: np.ndarray) -> None:
    """Find the knot below each value; and in `places` [2, N], the way to the next and 1 over their gap."""
    for i in range(len(values)):
        root = np.sqrt(values[i]) * _INTERVALS
        below = min(np.floor(root), _INTERVALS - ONE) if root > ZERO else ZERO
        gap = ONE / (TWO * below + ONE)
        knots[i] = below
        places[0, i], places[1, i] = (root * root - below * below) * gap, gap * _INTERVALS * _INTERVALS


@kernel
def interpolated(
    plane: np.ndarray, rise: np.ndarray, at: int, post: float, size: float
) -> tuple[float, float, float, float]:
    """Interpolate a `plane` [post * size] of a table, and its `rise` to the next; slopes are per interval."""
    low, high = plane[at + 1] - plane[at], plane[at + KNOTS + 1] - plane[at + KNOTS]
    by_post = plane[at + KNOTS] - plane[at] + size * (high - low)
    near = rise[at] + size * (rise[at + 1] - rise[at])
    far = rise[at + KNOTS] + size * (rise[at + KNOTS + 1] - rise[at + KNOTS])
    return (
        plane[at] + size * low + post * by_post,
        low + post * (high - low),
        by_post,
        near + post * (far - near),
    )
