"""A plasticity rule as a table, which the compiled roll-out interpolates."""

import numpy as np
import torch
from scipy.ndimage import map_coordinates
from torch import Tensor

from stimtrain.kernels.plasticity import KNOTS
from stimtrain.model.plasticity import PlasticityRule

TOLERANCE = 0.05  # of the changes' root mean square; plans are revised for larger errors than this


@torch.no_grad()
def tabulate(rule: PlasticityRule, signs: Tensor) -> Tensor | None:
    """Return one cycle's change in a synapse's size [2, pre, post, size], excitatory first.

    Returns None if the change depends on more than those, as a trial on neurons of these `signs` shows.
    """
    if rule.has_own_step or rule.has_state(signs):
        return None
    knots = torch.linspace(0, 1, KNOTS).to(signs).square()
    sizes = knots[:, None, None].expand(KNOTS, KNOTS, KNOTS)
    try:
        changes = [sign * rule.change(sign * sizes, knots, torch.full_like(knots, sign)) for sign in (1, -1)]
        table = torch.stack([change.expand_as(sizes).permute(2, 1, 0) for change in changes]).to(signs)
    except (RuntimeError, IndexError):  # the rule holds a value for each neuron or synapse
        return None
    return table if _stands_for(table, rule, signs) else None


def _stands_for(table: Tensor, rule: PlasticityRule, signs: Tensor) -> bool:
    rng, n = np.random.default_rng(0), len(signs)
    rates, sizes = 0.5 * rng.random(n) ** 2, 0.3 * rng.random((n, n)) ** 2
    exact = signs * rule.change(signs * signs.new_tensor(sizes), signs.new_tensor(rates), signs)
    places = [np.interp(part, np.linspace(0, 1, KNOTS) ** 2, range(KNOTS)) for part in (rates, sizes)]
    where = np.broadcast_arrays((signs < 0).numpy() * 1.0, places[0], places[0][:, None], places[1])
    found = torch.from_numpy(map_coordinates(table.numpy(), where, order=1, mode="nearest"))
    return bool((found - exact).norm() <= TOLERANCE * exact.norm())
