"""One step of the subspace iteration of `tasks.stability.LeadingSingularValues`."""

import numpy as np

from stimtrain.kernels.compiler import kernel
from stimtrain.kernels.linalg import LANES, multiply_lanes, project_lanes


@kernel
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = left.dtype.type(0)
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@kernel
def iterate(weights: np.ndarray, right: np.ndarray, shift: float) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows that span the next subspace, and the lower triangle of J.T J in that basis."""
    (count, n), basis, images = right.shape, np.empty_like(right), np.empty_like(right)
    for first in range(0, count, LANES):
        project_lanes(weights, right[first : first + LANES], images[first : first + LANES])
        multiply_lanes(weights, images[first : first + LANES], basis[first : first + LANES])
    for k in range(count - 1, -1, -1):  # Gram-Schmidt, from the largest down
        for i in range(n):
            basis[k, i] += shift * right[k, i]
        for done in range(count - 1, k, -1):
            overlap = _dot(basis[k], basis[done])
            for i in range(n):
                basis[k, i] -= overlap * basis[done, i]
        length = np.sqrt(_dot(basis[k], basis[k]))
        for i in range(n):
            basis[k, i] /= length
    for first in range(0, count, LANES):
        project_lanes(weights, basis[first : first + LANES], images[first : first + LANES])
    gram = np.zeros((count, count))
    for k in range(count):
        for other in range(k + 1):
            gram[k, other] = _dot(images[k], images[other])
    return basis, gram
