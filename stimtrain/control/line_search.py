"""The paper's descent over a stimulus, as a torch optimiser."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

STEP_SIZES = torch.logspace(1, -4, 11) / 5  # as printed, in a unit in which r_max is 5


class LineSearch(torch.optim.Optimizer):
    """Projected steepest descent that tries all of `STEP_SIZES` at once, and takes the best if it gains.

    Args:
        params: one tensor of amplitudes [E].
        score: maps trial amplitudes [trials, E] to their objectives [trials].
        low, high: the range, at whose ends a gradient that points outward is dropped.
        slack: the paper's q, by which a trial may leave the range.
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        score: Callable[[Tensor], Tensor],
        low: float,
        high: float,
        slack: float,
    ) -> None:
        super().__init__(params, {"low": low, "high": high, "slack": slack})
        self._score = score

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Take one step, and return the objective where it ends.

        `closure` sets the gradient and returns the objective. Without one, the gradient is taken as it is.
        """
        (group,) = self.param_groups
        (here,), low, high, slack = (group[name] for name in ("params", "low", "high", "slack"))
        with torch.set_grad_enabled(closure is not None):
            before = closure() if closure else self._score(here.detach()[None])[0]
        gradient = here.grad.masked_fill(torch.where(here.grad > 0, here <= low, here >= high), 0)
        direction = torch.nn.functional.normalize(gradient.double(), dim=0, eps=1e-300).to(here)
        trials = (here - STEP_SIZES.to(here)[:, None] * direction).clamp(low - slack, high + slack)
        lowest, best = self._score(trials).min(0)
        if not lowest < before:
            return before
        here.copy_(trials[best])
        return lowest
