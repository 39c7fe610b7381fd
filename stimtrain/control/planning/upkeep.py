"""Holds a learned task against the drift of the weights, with as little stimulation as will do."""

from dataclasses import replace

import torch

from stimtrain.control.planning.descent import Descent
from stimtrain.control.planning.plan import Plan


def upkeep_plan(descent: Descent) -> Plan:
    """Return a short rest if the task will survive twice as long a one, or a bout to restore its margin."""
    electrodes, settings = descent.bench.electrodes, descent.settings.upkeep
    silence = torch.zeros(settings.segments, electrodes.n_electrodes, device=descent.bench.device)
    idle = Plan.starting_from(silence, electrodes.n_neurons, by_rates=False)

    def survives_rest(cycles: int) -> bool:
        return descent.works(descent(idle.stretched(cycles), steps=0).weights)

    if survives_rest(2 * settings.rest):
        return idle.stretched(settings.rest)
    if not survives_rest(settings.rest):
        descent = replace(descent, effort=settings.discount * descent.effort)
    share = (
        settings.step_size * electrodes.high / (descent.settings.descent.amplitude_step * descent.step_size)
    )
    return descent(idle.stretched(settings.bout), settings.steps, share, explore=1.0).plan
