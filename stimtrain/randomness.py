"""Independent random streams from one seed."""

import zlib

import numpy as np


def stream(seed: int, purpose: str) -> np.random.Generator:
    """Draws for one purpose never shift those for another, nor repeat them."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])
