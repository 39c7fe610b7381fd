"""How plasticity sees a network that was fitted to recordings."""

from typing import NamedTuple

from torch import Tensor

from stimtrain.model.plasticity import PlasticityRule


class Units(NamedTuple):
    """A fitted weight includes its cell's gain and a rate its channel's, but the rule knows of neither.

    Its bound is on a synapse's own size, and its thresholds are on the cells' own rates.
    """

    sizes: Tensor  # [N, N], a synapse's size over its weight
    rates: Tensor  # [N], a cell's own rate over its reading


def advance(
    rule: PlasticityRule,
    units: Units | None,
    weights: Tensor,
    rates: Tensor,
    signs: Tensor,
    mask: Tensor,
    revival: float = 0.0,
) -> Tensor:
    """Return `rule.advance`, for weights and rates in these `units` if there are any."""
    if units is None:
        return rule.advance(weights, rates, signs, mask, revival)
    sizes, gains = (part.to(weights) for part in units)
    return rule.advance(sizes * weights, gains * rates, signs, sizes * mask, revival) / sizes
