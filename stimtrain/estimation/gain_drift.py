"""Shows a drift of the rig's gain, which recordings can hardly tell from a change in all self-synapses."""

import math

import torch
from torch import Tensor, nn

from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule, clip_signs

SMALL_NETWORK = 200  # in a larger one, a few probes show the gain by the curvature of phi
MOST_SCATTER = 0.006  # of the weights around the rule's; a rule that is further off vouches for no synapse


class GainDrift(nn.Module):
    """Follows the first survey's weights by the rule alone, which no later error of gain reaches.

    The self-synapses should keep to that as well as the other synapses do. It serves only densely wired
    tissue: where neurons lack self-synapses, Dale's law gives a false one away.

    Attributes:
        by_rule: [N, N], those weights; NaN if they are not followed.
    """

    by_rule: Tensor

    def __init__(self, n: int, device: str) -> None:
        super().__init__()
        shape = (n, n) if n <= SMALL_NETWORK else (1, 1)
        self.register_buffer("by_rule", torch.full(shape, torch.nan, dtype=torch.float64, device=device))

    @property
    def is_followed(self) -> bool:
        return bool(self.by_rule[0, 0].isfinite())

    def begin(self, surveyed: Network) -> None:
        is_dense = min(surveyed.mask.mean(), 1.5 * surveyed.mask.diagonal().mean()) > 0.5
        if is_dense and 2 < surveyed.n_neurons <= SMALL_NETWORK:
            self.by_rule = surveyed.weights.clone()

    def advance(self, rule: PlasticityRule, rates: Tensor, signs: Tensor, cycles: float) -> None:
        self.by_rule = clip_signs(self.by_rule + cycles * rule.change(self.by_rule, rates, signs), signs)

    def forward(self, weights: Tensor, z: float) -> tuple[float, float]:
        """Return the false self-synapse in `weights` [N, N], and its doubt at `z` standard errors."""
        if not self.is_followed:
            return 0.0, math.inf
        n, departure = len(weights), weights - self.by_rule
        others = ~torch.eye(n, dtype=torch.bool, device=weights.device)
        # A rule that is off moves large synapses more than small ones, and self-synapses may be the largest.
        design = torch.stack([torch.ones_like(weights), self.by_rule], -1)
        inverse, own = torch.linalg.pinv(design[others]), design[~others].mean(0)
        line = inverse @ departure[others]
        left = departure - design @ line
        scatter = max(
            float(left[others].square().sum() / (n * n - n - 2)) ** 0.5, float(left.diagonal().std())
        )
        if scatter > MOST_SCATTER:
            return 0.0, math.inf
        error = scatter * math.sqrt(1 / n + float((own @ inverse).square().sum()))
        return float(left.diagonal().mean()), math.hypot(z * error, scatter / 2, float(own @ line) / 2)
