"""Holds a learned task against the drift of the weights, with as little stimulation as will do."""

from dataclasses import replace

import torch

from stimtrain.control.descent import Descent
from stimtrain.control.plan import Plan

REST, BOUT, SEGMENTS, STEPS = 5, 30, 15, 200  # cycles, cycles, and the size of a bout's optimisation
DISCOUNT = 0.1  # on the price of stimulation while the margin is thin, or thrift would slowly use it up


def upkeep_plan(descent: Descent) -> Plan:
    """A short rest if the task will survive twice as long a one; else a bout that restores its margin."""
    bench = descent.bench
    silence = torch.zeros(SEGMENTS, bench.electrodes.n_electrodes, device=bench.device)
    idle = Plan.starting_from(silence, bench.electrodes.n_neurons, by_rates=False)

    def survives_rest(cycles: int) -> bool:
        return descent.works(descent(idle.stretched(cycles), 0, 0.0).weights)

    if survives_rest(2 * REST):
        return idle.stretched(REST)
    if not survives_rest(REST):
        descent = replace(descent, effort=DISCOUNT * descent.effort)
    return descent(idle.stretched(BOUT), STEPS, 0.1 * bench.electrodes.high, explore=1.0).plan
