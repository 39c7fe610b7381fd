"""How a rate becomes a reading."""

import numpy as np
import torch
from torch import Tensor, nn

FANO_RATES = (0.0, 0.02, 0.05, 0.1, 0.17, 0.3)  # the Fano factor is held at these, and is linear between
NEGLIGIBLE = 1e-6  # readings that are off by less than this count as exact, in units of r_max
FEWEST_SPIKES = 0.1  # no count is taken to be more certain than one with this mean


class Observation(nn.Module):
    """Readings are exact, Gaussian around the rate, spike counts, or counts with Gaussian noise added.

    Calling it gives a reading's variance. Rates and readings are in units of the maximal rate.

    Args:
        spread: the standard deviation of the Gaussian error.
        counting: whether a reading is a count of spikes, over the count that the maximal rate would give.
        max_hertz: the maximal rate.

    Attributes:
        fano: a count's variance over its mean at each of `FANO_RATES`; 1 until an estimator fits it.
    """

    fano: Tensor

    def __init__(self, spread: float = 0.0, counting: bool = False, max_hertz: float = 200.0) -> None:
        super().__init__()
        self.spread, self.counting, self.max_hertz = spread, counting, max_hertz
        self.register_buffer("fano", torch.ones(len(FANO_RATES)))

    @property
    def is_exact(self) -> bool:
        """Whether readings have no variance to speak of."""
        return self.spread <= NEGLIGIBLE and not self.counting

    def forward(self, rates: Tensor, seconds: Tensor | float) -> Tensor:
        """Return the variance of a reading of `rates` [...] that lasts `seconds`, which broadcast."""
        if not self.counting:
            return torch.full_like(rates + seconds, self.spread**2)
        below, share = self.fano_knots(rates)
        fano = self.fano.to(rates)
        return self.spread**2 + fano[below].lerp(fano[below + 1], share) * self.poisson(rates, seconds)

    def poisson(self, rates: Tensor, seconds: Tensor | float) -> Tensor:
        """Return the variance that counting Poisson spikes for `seconds` gives a reading of `rates`."""
        exposure = self.max_hertz * seconds
        return (rates.clamp_min(0) + FEWEST_SPIKES / exposure) / exposure

    def sample(self, rates: np.ndarray, seconds: float, rng: np.random.Generator) -> np.ndarray:
        """Return readings of `rates`, for a simulator. Gaussian noise is clipped at 0."""
        if self.counting:
            rates = rng.poisson(rates * (self.max_hertz * seconds)) / (self.max_hertz * seconds)
        return np.maximum(rates + rng.normal(0, self.spread, rates.shape), 0) if self.spread else rates

    def fano_knots(self, rates: Tensor) -> tuple[Tensor, Tensor]:
        """Return the index of the entry of `FANO_RATES` below each rate, and the way to the next, 0 to 1."""
        knots = rates.new_tensor(FANO_RATES)
        below = torch.bucketize(rates.contiguous(), knots[1:-1])
        return below, ((rates - knots[below]) / knots.diff()[below]).clamp(0, 1)
