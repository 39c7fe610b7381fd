"""A plasticity rule that is given by tables over the two cells' rates, and not by a formula."""

import torch
from torch import Tensor

from stimtrain.kernels.dispatch import repeated_in_kernels
from stimtrain.model.plasticity import USUAL_DT, USUAL_SECONDS, PlasticityRule, clip_signs

SLOWEST = 120.0  # seconds. No experiment should hold a stimulus for longer


@repeated_in_kernels("forward", "change", "step", "next_state", "advance", "at")
class MeasuredRule(PlasticityRule):
    """d|J|/dt = growth - decay |J|, per second. Both are interpolated in the two cells' rates.

    Beyond the last knot they stay as they are there. A step follows the exponential approach to
    growth / decay, so it may be far longer than the rule's time constant.

    Args:
        knots: [K], rates that rise from 0.
        tables: [2, 2 K, 2 K], the growth and the decay. A row is a postsynaptic knot and a column a
            presynaptic one: first those of an excitatory cell, and then those of an inhibitory one.
        draws: [count, 2, 2 K, 2 K], other tables that the measurements allow.
    """

    fits_kernels = True
    has_own_step = False  # its step may be stretched over any number of cycles

    def __init__(self, knots: Tensor, tables: Tensor, draws: Tensor | None = None) -> None:
        super().__init__(gain=USUAL_SECONDS / USUAL_DT)  # so that gain * dt is a cycle's seconds
        if not (knots.ndim == 1 and len(knots) > 1 and knots[0] == 0 and (knots.diff() > 0).all()):
            raise ValueError("a measured rule needs two or more knots that rise from 0")
        if tables.shape != (2, 2 * len(knots), 2 * len(knots)) or not (tables[1] >= 0).all():
            raise ValueError("K knots need tables [2, 2 K, 2 K], with no decay below 0")
        self.knots: Tensor = torch.nn.Buffer(knots.clone())
        self.tables: Tensor = torch.nn.Buffer(tables.clone())
        self.draws: Tensor = torch.nn.Buffer(tables[None].clone() if draws is None else draws.clone())

    @property
    def time_constant(self) -> float:
        """The median seconds in which synapses between excitatory cells settle, or `SLOWEST` if longer."""
        return 1 / max(float(self.tables[1, : len(self.knots), : len(self.knots)].median()), 1 / SLOWEST)

    def at(self, post: Tensor, pre: Tensor, signs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the growth and the decay [..., N, N] at rates [..., N, 1] and [..., 1, N]."""
        rows, columns = (interpolation(self.knots, rates, signs) for rates in (post[..., 0], pre[..., 0, :]))
        growth, decay = (rows @ table @ columns.mT for table in self.tables.to(rows))
        return growth, decay

    def forward(self, weights: Tensor, post: Tensor, pre: Tensor, signs: Tensor) -> Tensor:
        growth, decay = self.at(post, pre, signs)
        return signs * growth - decay * weights

    def change(self, weights: Tensor, rates: Tensor, signs: Tensor) -> Tensor:
        return self._change(weights, rates, signs, self.gain * self.dt)

    def step(self, weights: Tensor, rates: Tensor, signs: Tensor, mask: Tensor, leak: float = 0.0) -> Tensor:
        return clip_signs(
            weights + self._change(weights, rates, signs, self.gain * self.dt * mask), signs, leak
        )

    def has_state(self, signs: Tensor) -> bool:
        return False

    def _change(self, weights: Tensor, rates: Tensor, signs: Tensor, seconds: Tensor | float) -> Tensor:
        growth, decay = self.at(rates.unsqueeze(-1), rates.unsqueeze(-2), signs)
        return seconds * slowing(seconds * decay)[0] * (signs * growth - decay * weights)


def interpolation(knots: Tensor, rates: Tensor, signs: Tensor) -> Tensor:
    """Return how much each row of a table counts [..., N, 2 K] for cells at `rates` [..., N]."""
    knots = knots.to(rates)
    ramps = ((rates[..., None] - knots[:-1]) / knots.diff()).clamp(0, 1)
    hats = torch.nn.functional.pad(ramps, (1, 0), value=1.0) - torch.nn.functional.pad(ramps, (0, 1))
    return torch.cat([hats * (signs > 0)[:, None], hats * (signs < 0)[:, None]], -1)


def slowing(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return about (1 - exp(-x)) / x and its slope, by a rational function, which vectorises.

    It is the share of Euler's step that is taken in x time constants.
    """
    series = 1 + x * (1 / 2 + x / 6)
    inverse = 1 / (1 + x * series)
    return series * inverse, (1 / 2 + x / 3) * inverse**2 - (series * inverse) ** 2
