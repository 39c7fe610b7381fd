"""How near a network is to sustaining its own activity: by its singular values, or by its loop gains.

Singular values below 1 keep every stationary state unique and quick. But they also count silent cells and
feedforward paths, so a wired culture reaches that bound before it has learned anything.
"""

import torch
from torch import Tensor

from stimtrain.model.activation import Activation

SHIFT = 1e-3  # iterating on J.T J + SHIFT Id keeps the vectors independent where J has few directions
RESPONSES = 8  # that stand for all
STEP, SETTLING, MEASURED = 0.7, 8, 4  # in units of tau_n; the steps for transients to pass, and those after
LOOP_GAIN, GAIN_PRICE = 0.85, 16.0  # that plans keep to; the price is that of the mean squared excess
ROOM = 0.2  # the share by which excitation may be stronger than estimated, and inhibition weaker
NORM_PRICE = 20.0  # likewise, of the weights' squared norm


def softplus_regularizer(weights: Tensor, sharpness: float = 10.0, slope: float = 2.0) -> Tensor:
    """Return the paper's U_reg (Eq. 13), with g1 = `sharpness` and g2 = `slope`."""
    return slope * torch.nn.functional.softplus(torch.linalg.svdvals(weights) - 1, beta=sharpness).sum()


class LeadingSingularValues:
    """The largest singular values of a slowly changing matrix, by warm-started subspace iteration.

    Only the first call decomposes the whole matrix; the others cost a few thin products.
    """

    def __init__(self, count: int = 12) -> None:
        self._count = count
        self._right: Tensor | None = None

    def __call__(self, weights: Tensor) -> Tensor:
        return torch.linalg.vector_norm(weights @ self.vectors(weights.detach()).T, dim=0)

    def vectors(self, weights: Tensor) -> Tensor:
        """Their right singular vectors as rows, smallest first, after one more iteration."""
        right = _right_vectors(weights)[-self._count :] if self._right is None else self._right
        basis = torch.linalg.qr((right @ weights.T @ weights + SHIFT * right).T).Q
        self._right = _right_vectors(weights @ basis) @ basis.T
        return self._right


def _right_vectors(matrix: Tensor) -> Tensor:
    """As rows, smallest first. In float32, LAPACK fails on a matrix whose columns have mostly died away."""
    return torch.linalg.eigh((matrix.T @ matrix).double()).eigenvectors.T.to(matrix).contiguous()


def loop_gains(weights: Tensor, rates: Tensor, activation: Activation) -> Tensor:
    """Return the gains of the strongest loops around the responses `rates` [rows, N], by power iteration.

    The first half is for each response once its input has ended, and for all cells firing together: from 1
    on, the network ignites. The rest are for a disturbance of each response toward another: from 1 on, the
    response depends on what came before. They are differentiable in `weights`.
    """
    rates = rates.detach()[:: max(1, len(rates) // RESPONSES)]
    ended = torch.cat([rates, torch.ones_like(rates[:1])])
    state = torch.cat([ended, rates - 0.9 * rates.roll(len(rates) // 2, 0)])
    slopes = activation.slope(rates).detach().to(rates)
    for step in range(SETTLING + MEASURED):
        if step == SETTLING:
            settled = state.norm(dim=1)
        currents = state @ weights.T
        state = state.lerp(currents * torch.cat([currents[: len(ended)] > 0, slopes]), STEP)
    growth = (state.norm(dim=1) / (settled + 1e-20) + 1e-12) ** (1 / MEASURED)
    return 1 + (growth - 1) / STEP


def instability(
    weights: Tensor, rates: Tensor, activation: Activation, squared_norm: float, limit: float = LOOP_GAIN
) -> Tensor:
    """Return what a plan pays for `loop_gains` that would exceed `limit` if the weights were a little off.

    It also pays for large weights. Left free, descent sets strong excitation against strong inhibition,
    and the errors of an estimate upset that balance.

    Args:
        squared_norm: of a cell's incoming weights, on average, from which they are paid for.
    """
    gains = loop_gains(weights + ROOM * weights.abs(), rates, activation)
    size = weights.square().sum() / len(weights)
    return (
        GAIN_PRICE * (gains - limit).relu().square().mean() + NORM_PRICE * (size - squared_norm).relu() ** 2
    )
