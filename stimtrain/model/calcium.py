"""Graupner and Brunel's calcium-based rule (PNAS 109:3991, 2012), averaged over Poisson spike trains."""

import functools
import math
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from stimtrain.model.plasticity import USUAL_DT, USUAL_SECONDS, PlasticityRule, clip_signs
from stimtrain.ranges import Positive, checked, number

# The paper's fit to cortical slices. Times are in seconds, and pairs are (depression, potentiation).
TAU_CALCIUM, TAU = 0.0226936, 346.3615
THETA, GAMMA, RHO_STAR = (1.0, 1.3), (331.909, 725.085), 0.5
MAX_HERTZ = 200.0
KNOTS = np.linspace(0, 1, 41) ** 2  # the rates that are tabulated
Influx = Annotated[float, number("from 0.2 to 5", ge=0.2, le=5)]


class CalciumRule(PlasticityRule):
    """Every spike adds calcium, which is above each threshold for a share alpha of the time (Eq. 1).

        tau drho/dt = -rho (1 - rho) (rho* - rho) + gamma_p alpha_p (1 - rho) - gamma_d alpha_d rho

    An excitatory weight is `bound` times rho. Inhibition does not learn, and the paper's noise is left out.

    Args:
        c_pre, c_post: the calcium that a spike of either cell adds.
        gain: a factor on the paper's pace.
    """

    CONSTANTS = (*PlasticityRule.CONSTANTS, "bound")

    @checked("rule")
    def __init__(
        self,
        c_pre: Influx = 0.5617539,
        c_post: Influx = 1.23964,
        bound: Positive = 0.1,
        gain: float = 1.0,
        dt: float | None = None,
    ) -> None:
        super().__init__(gain, dt)
        self.c_pre, self.c_post, self.bound = c_pre, c_post, bound

    def time_above(self, post: Tensor, pre: Tensor) -> Tensor:
        """Return alpha_d and alpha_p [2, ...] at these rates."""
        table = post.new_tensor(_table(self.c_post, self.c_pre))
        (i, u), (j, v) = _place(post), _place(pre)
        low, high = (table[:, row, j].lerp(table[:, row, j + 1], v) for row in (i, i + 1))
        return low.lerp(high, u)

    def forward(self, weights: Tensor, post: Tensor, pre: Tensor, signs: Tensor) -> Tensor:
        return self._drift(weights, post, pre, signs)[0]

    def change(self, weights: Tensor, rates: Tensor, signs: Tensor) -> Tensor:
        return self.step(weights, rates, signs, torch.ones_like(weights)) - weights

    def step(self, weights: Tensor, rates: Tensor, signs: Tensor, mask: Tensor, leak: float = 0.0) -> Tensor:
        """Relax exponentially: at high rates a weight settles in a second, and Euler would overshoot."""
        drift, decay = self._drift(weights, rates.unsqueeze(-1), rates.unsqueeze(-2), signs)
        decay = decay + 1e-9  # it is 0 in silence
        return clip_signs(
            weights - drift * (-decay * self.gain * self.dt * mask).expm1() / decay, signs, leak
        )

    def _drift(self, weights: Tensor, post: Tensor, pre: Tensor, signs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the drift, and the rate at which calcium makes it decay, in units of tau_s."""
        down, up = (gamma * alpha for gamma, alpha in zip(GAMMA, self.time_above(post, pre), strict=True))
        rho, pace = weights / self.bound, (signs > 0) * weights.new_tensor(USUAL_SECONDS / USUAL_DT / TAU)
        inside = rho.clamp(0, 1)
        bistable = inside * (1 - inside) * (inside - RHO_STAR)
        return pace * self.bound * (bistable + up * (1 - rho) - down * rho), pace * (up + down)


def _place(rates: Tensor) -> tuple[Tensor, Tensor]:
    """Return the knot below each rate, and the share of the way to the next."""
    knots, rates = rates.new_tensor(KNOTS), rates.clamp(0, 1)
    below = torch.bucketize(rates.detach().contiguous(), knots[1:-1])
    return below, (rates - knots[below]) / knots.diff()[below]


@functools.cache
def _table(c_post: float, c_pre: float) -> np.ndarray:
    """Return the share of the time [2, post, pre] that calcium is above each threshold."""
    spikes = KNOTS * MAX_HERTZ * TAU_CALCIUM
    below = [[_distribution((c_post, c_pre), (post, pre)) for pre in spikes] for post in spikes]
    return (1 - np.array(below)).clip(0, 1).transpose(2, 0, 1)


def _distribution(jumps: tuple[float, float], spikes: tuple[float, float]) -> np.ndarray:
    """Return the chance F that calcium is below each threshold, at so many `spikes` per time constant.

    Decay and jumps balance across each level: c F'(c) = sum of n (F(c) - F(c - jump)). Below the smaller jump
    F is a power of c. Its ratio to that power is found from there upwards, one jump further in each pass.
    """
    total, trains = sum(spikes), list(zip(jumps, spikes, strict=True))
    edges, width = np.linspace(0, max(THETA), 401, retstep=True)
    middles, ratio = edges[1:] - width / 2, np.ones_like(edges)
    for _ in range(math.ceil(max(THETA) / min(jumps))):
        below, ratio = np.interp(middles, edges, ratio) * middles**total, np.ones_like(edges)
        for jump, n in trains:
            crossed = np.cumsum(width * below / (middles + jump) ** (total + 1))
            ratio -= n * np.interp(edges - jump, edges, np.append(0, crossed))
    power = np.prod([(np.array(THETA) / jump) ** n for jump, n in trains], axis=0)
    return np.interp(THETA, edges, ratio) * power * math.exp(-np.euler_gamma * total) / math.gamma(total + 1)
