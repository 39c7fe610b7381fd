"""What the look-ahead's optimiser steps: the stimulation itself, or the rates that it is to evoke."""

import math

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
