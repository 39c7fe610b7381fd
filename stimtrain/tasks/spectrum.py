"""Costs on the singular values of the weights, which keep the stationary state unique and quick."""

import torch
from torch import Tensor


def softplus_regularizer(weights: Tensor, sharpness: float = 10.0, slope: float = 2.0) -> Tensor:
    """The paper's U_reg, with g1 = `sharpness` and g2 = `slope`."""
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
        if self._right is None:
            self._right = _right_vectors(weights)[:, -self._count :]
        basis = torch.linalg.qr(weights.T @ (weights @ self._right)).Q
        self._right = basis @ _right_vectors(weights @ basis)
        return self._right.T.contiguous()


def _right_vectors(matrix: Tensor) -> Tensor:
    """Smallest first. In float32, LAPACK fails on a matrix whose columns have mostly died away."""
    return torch.linalg.eigh((matrix.T @ matrix).double()).eigenvectors.to(matrix)
