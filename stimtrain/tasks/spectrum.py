"""Costs on the singular values of the weights, which keep the stationary state unique and quick."""

import numpy as np
import torch
from torch import Tensor

from stimtrain.kernels.dispatch import kernels_apply
from stimtrain.kernels.linalg import LANES
from stimtrain.kernels.spectrum import iterate

SHIFT = 1e-3  # iterating on J.T J + SHIFT Id keeps the vectors independent where J has few directions


def softplus_regularizer(weights: Tensor, sharpness: float = 10.0, slope: float = 2.0) -> Tensor:
    """Return the paper's U_reg (Eq. 13), with g1 = `sharpness` and g2 = `slope`."""
    return slope * torch.nn.functional.softplus(torch.linalg.svdvals(weights) - 1, beta=sharpness).sum()


class LeadingSingularValues:
    """The largest singular values of a slowly changing matrix, by warm-started subspace iteration.

    Only the first call decomposes the whole matrix; the others cost a few thin products.

    Args:
        compiled: on the CPU, use the compiled iteration, which is faster for small matrices.
    """

    def __init__(self, count: int = 12, compiled: bool = False) -> None:
        self._count, self._compiled = count, compiled
        self._right: Tensor | None = None

    def __call__(self, weights: Tensor) -> Tensor:
        return torch.linalg.vector_norm(weights @ self.vectors(weights.detach()).T, dim=0)

    def vectors(self, weights: Tensor) -> Tensor:
        """Their right singular vectors as rows, smallest first, after one more iteration."""
        right = _right_vectors(weights)[-self._count :] if self._right is None else self._right
        if self._compiled and kernels_apply(weights) and len(right) % LANES == 0:
            basis, gram = iterate(weights.contiguous().numpy(), right.numpy(), SHIFT)
            self._right = torch.from_numpy(np.linalg.eigh(gram)[1].T.astype(basis.dtype) @ basis)
        else:
            basis = torch.linalg.qr((right @ weights.T @ weights + SHIFT * right).T).Q
            self._right = _right_vectors(weights @ basis) @ basis.T
        return self._right


def _right_vectors(matrix: Tensor) -> Tensor:
    """As rows, smallest first. In float32, LAPACK fails on a matrix whose columns have mostly died away."""
    return torch.linalg.eigh((matrix.T @ matrix).double()).eigenvectors.T.to(matrix).contiguous()
