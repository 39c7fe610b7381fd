"""The search for the shortest protocol that is predicted to teach the task."""

import torch

from stimtrain.control.descent import Descent, Outcome
from stimtrain.control.plan import Plan
from stimtrain.estimation.base import Bench

FIRST_STRIDE, LONGEST_STRIDE, FINEST_STRIDE = 1.08, 1.8, 1.015  # factors from one horizon to the next
HOPELESS = 0.15  # a loss from which a few more cycles will not do
SHORTEST = 4  # cycles; less leaves no room to gain a margin


def shortest_plan(
    descent: Descent, horizon: int, budget: int, *, steps: int, step_size: float, rounds: int, segments: int
) -> tuple[Outcome, bool]:
    """Shorten a plan that works and lengthen one that does not, each round starting from the last.

    Returns the shortest that works and True, or else the one with the lowest loss and False.
    """
    outcome = descent(_random_plan(descent.bench, horizon, segments, strong=False), steps, step_size, 1.0)
    history, closest, shortest = outcome.history, outcome, None
    stride, worked_before, bracketed = FIRST_STRIDE, None, False
    for round_number in range(rounds + 1):
        works, cycles = descent.bench.task.is_learned(outcome.weights.double()), outcome.plan.cycles
        if works and (shortest is None or cycles < shortest.plan.cycles):
            shortest = outcome
        closest = min(closest, outcome, key=_loss)
        hopeless = shortest is None and outcome.loss > HOPELESS
        if worked_before == (not works):
            stride, bracketed = stride**0.5, True
        elif hopeless or (outcome.loss == 0 and not bracketed):
            stride = LONGEST_STRIDE
        elif round_number and not bracketed:
            stride = min(stride**2, LONGEST_STRIDE)
        worked_before = works
        wanted = min(cycles - 1, round(cycles / stride)) if works else max(cycles + 1, round(cycles * stride))
        wanted = min(max(wanted, SHORTEST), budget)
        if round_number == rounds or stride < FINEST_STRIDE or (shortest and wanted >= shortest.plan.cycles):
            break
        stretched = outcome.plan.stretched(wanted).refined(segments)
        outcome = descent(stretched, steps // 2, step_size * 0.7, 0.7, scaffold=hopeless)
        if hopeless and outcome.loss > HOPELESS:
            # Under a high Hebbian threshold gentle stimuli only do harm, and descent ends in silence.
            restart = _random_plan(descent.bench, wanted, segments, strong=True)
            outcome = min(outcome, descent(restart, steps // 2, step_size, 1.0, scaffold=True), key=_loss)
    return (shortest or closest)._replace(history=history), shortest is not None


def _loss(outcome: Outcome) -> float:
    return outcome.loss


def _random_plan(bench: Bench, cycles: int, segments: int, strong: bool) -> Plan:
    electrodes, rng = bench.electrodes, bench.rng
    by_rates = electrodes.reach is None and electrodes.levels is None and electrodes.low < 0
    shape = (min(segments, cycles), electrodes.n_electrodes)
    low, high = (0.7 * electrodes.high, electrodes.high) if strong else (0, min(0.2, electrodes.high))
    controls = (rng.random(shape) < (0.8 if strong else 0.6)) * rng.uniform(low, high, shape)
    tensor = torch.as_tensor(controls, dtype=torch.float32, device=bench.device)
    return Plan.starting_from(tensor, electrodes.n_neurons, by_rates).stretched(cycles)
