"""What the estimate predicts of a tissue that is tested, or left to rest."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from stimtrain.estimation.base import Bench, Estimator
from stimtrain.model.fixed_point import Solver
from stimtrain.model.rollout import advance, roll_out, trajectory
from stimtrain.rig.runaway import IGNITED

MOST_CHECKS = 64  # of the task along a rest
WATCHED_MINUTES, WATCHED_STEPS = 60.0, 20  # for ignition
_SETTLE = Solver(tolerance=1e-7, max_steps=400, strict=False)


@torch.no_grad()
def lasts(bench: Bench, estimator: Estimator, passes: Callable[[Tensor], bool]) -> bool:
    """Say whether the weights are forecast to pass all through `task.lasts` minutes of rest."""
    cycles = math.ceil(60 * bench.task.lasts / bench.clock.cycle_seconds)
    stride, rest = math.ceil(cycles / MOST_CHECKS), torch.zeros(cycles, bench.electrodes.width)
    path = trajectory(estimator.network.with_solver(_SETTLE), estimator.rule, rest)
    checked = [state.weights for cycle, state in enumerate(path, 1) if (cycles - cycle) % stride == 0]
    return all(map(passes, reversed(checked)))  # the end is the likeliest to fail


@torch.no_grad()
def after_probes(bench: Bench, estimator: Estimator, inputs: Tensor, repeats: int) -> Tensor:
    """Return the weights [N, N] once each of `inputs` is sent so often, if probes teach as cycles do."""
    cycles = max(1, round(bench.clock.seconds(probes=repeats) / bench.clock.cycle_seconds))
    return roll_out(estimator.network.with_solver(_SETTLE), estimator.rule, inputs.repeat(cycles, 1))


@torch.no_grad()
def minutes_to_ignition(bench: Bench, estimator: Estimator) -> float | None:
    """Return when the resting tissue is forecast to fire on by itself, if that is within an hour."""
    network, rule = estimator.network.with_solver(_SETTLE), estimator.rule.fork()
    cycles = 60 * WATCHED_MINUTES / bench.clock.cycle_seconds
    steps = math.ceil(cycles) if rule.has_state(network.signs) else WATCHED_STEPS
    weights = network.weights
    for step in range(steps + 1):
        rates = network.with_weights(weights)(weights.new_zeros(bench.electrodes.width))
        if (rates > IGNITED).sum() > 1:
            return WATCHED_MINUTES * step / steps
        weights, rule = advance(network.with_weights(weights), rule, rates, cycles / steps)
    return None
