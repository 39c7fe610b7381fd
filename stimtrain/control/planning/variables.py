"""What the look-ahead's optimiser steps: the stimulation itself, or the rates that it is to evoke."""

import math

from torch import Tensor

from stimtrain.kernels.dispatch import overrides
from stimtrain.model.network import Network
from stimtrain.tissue.electrodes import Electrodes

VARIABLES = ("auto", "rates", "stimulation")


def plans_rates(variables: str, electrodes: Electrodes, estimate: Network) -> bool:
    """Return whether plans hold rates. `auto` takes them where stimuli can evoke nearly any."""
    if variables != "auto":
        return variables == "rates"
    is_free = electrodes.low < 0 and electrodes.total == math.inf
    return is_free and not obstacles_to_rates(electrodes, estimate)


def amplitudes_for(rates: Tensor, estimate: Network, electrodes: Electrodes) -> Tensor:
    """Return the amplitudes [N] that are to evoke planned `rates` [N]."""
    amplitudes = estimate.stimulation_for(rates, electrodes.low, electrodes.high)
    if electrodes.total == math.inf:
        return amplitudes
    # Dose is scarce, so a silent neuron gets no more inhibition than it needs.
    needed = estimate.shortfall(rates, estimate.weights @ rates, 0, 0).clamp_max(0)
    return amplitudes.where(rates > 0, amplitudes.maximum(needed))


def obstacles_to_rates(electrodes: Electrodes, estimate: Network | None = None) -> list[str]:
    """Name what keeps the stimulus for given rates from being worked out."""
    causes = []
    if not electrodes.one_per_neuron:
        causes.append("these electrodes are not one for each neuron")
    if electrodes.levels is not None:
        causes.append(f"these electrodes have only {electrodes.levels} levels")
    if (
        estimate is not None
        and overrides(estimate, "currents", Network.currents)
        and not overrides(estimate, "stimulation_for", Network.stimulation_for)
    ):
        causes.append(f"{type(estimate).__name__} has its own currents() but no stimulation_for()")
    return [f"controller.variables=rates cannot apply, since {cause}: use stimulation" for cause in causes]
