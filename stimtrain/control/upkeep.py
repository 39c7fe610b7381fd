"""Holds a learned task against the drift of the weights, with as little stimulation as will do."""

import torch

from stimtrain.control.descent import Descent
from stimtrain.control.plan import Plan

REST, BOUT, SEGMENTS, STEPS = 5, 30, 15, 200  # cycles, cycles, and the size of a bout's optimisation


def upkeep_plan(descent: Descent) -> Plan:
    """A short rest if the task will survive twice as long a one; else a bout that restores its margin."""
    bench = descent.bench
    silence = torch.zeros(SEGMENTS, bench.electrodes.n_electrodes, device=bench.device)
    idle = Plan.starting_from(silence, bench.electrodes.n_neurons, by_rates=False)
    if bench.task.is_learned(descent(idle.stretched(2 * REST), 0, 0.0).weights.double()):
        return idle.stretched(REST)
    return descent(idle.stretched(BOUT), STEPS, 0.1 * bench.electrodes.high, explore=1.0).plan
