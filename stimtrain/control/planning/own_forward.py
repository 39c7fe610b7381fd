"""Refuses an estimate whose `forward` gives other rates than those that plans are made for."""

import torch

from stimtrain.errors import InputError
from stimtrain.kernels.dispatch import has_hooks, overrides
from stimtrain.model.fixed_point import Solver
from stimtrain.model.network import Network
from stimtrain.tissue.electrodes import Electrodes

TOLERANCE = 1e-3  # in units of r_max
_SOLVER = Solver(1e-5, max_steps=400, strict=False)


@torch.no_grad()
def check_forward(estimate: Network, electrodes: Electrodes) -> None:
    """Raise `InputError` if an override or a hook changes the rates r = phi(J r + currents(f)).

    Planners and tasks solve that equation for weights of their own, so they could not obey it.
    """
    if not (overrides(estimate, "forward", Network.forward) or has_hooks(estimate)):
        return
    ramp = torch.linspace(electrodes.low, electrodes.high, electrodes.width).to(estimate.weights)
    stimulation, network = torch.stack([0 * ramp, ramp, ramp.flip(0)]), estimate.with_solver(_SOLVER)
    difference = float((network(stimulation) - Network.forward(network, stimulation)).abs().max())
    if difference > TOLERANCE:
        raise InputError(
            f"the estimate's {type(estimate).__name__}.forward, or a hook on it, changes rates by "
            f"{difference:.2g}, which no controller can plan for: override currents() to change what a "
            "stimulus does, or the activation to change how a cell responds"
        )
