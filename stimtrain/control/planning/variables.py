"""What the look-ahead's optimiser steps: the stimulation itself, or the rates that it is to evoke."""

import math

from torch import Tensor

from stimtrain.estimation.bench import Bench
from stimtrain.kernels.dispatch import overrides
from stimtrain.model.network import Network
from stimtrain.tissue.electrodes import Electrodes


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


def dither(amplitudes: Tensor, owed: Tensor | None, bench: Bench) -> tuple[Tensor, Tensor | None]:
    """Return levels whose mean over the cycles is `amplitudes` [E], and the rounding for the next call.

    Electrodes may have only a few levels, and rounding a faint amplitude up for many cycles would ignite.
    """
    electrodes = bench.electrodes
    if electrodes.levels is None:
        return amplitudes, None
    if owed is None:
        # Electrodes that switched in step would wire their neurons together.
        spacing = (electrodes.high - electrodes.low) / (electrodes.levels - 1)
        owed = spacing * bench.uniform(len(amplitudes), low=-0.5, high=0.5)
    levels = electrodes.limit(amplitudes + owed)
    return levels, amplitudes + owed - levels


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
