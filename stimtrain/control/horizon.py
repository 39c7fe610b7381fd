"""The search for the shortest protocol that is predicted to teach the task."""

from stimtrain.control.descent import Descent, Outcome
from stimtrain.control.plan import Plan

FIRST_STRIDE, LONGEST_STRIDE, FINEST_STRIDE = 1.08, 1.8, 1.015  # factors from one horizon to the next
HOPELESS = 0.15  # a loss from which a few more cycles will not do
SHORTEST = 4  # cycles; less leaves no room to gain a margin


def shortest_plan(
    descent: Descent, plan: Plan, budget: int, *, steps: int, step_size: float, rounds: int, segments: int
) -> tuple[Outcome, bool]:
    """Shorten a plan that works and lengthen one that does not, each round starting from the last.

    Returns the shortest that works and True, or else the one with the lowest loss and False.
    """
    outcome = descent(plan, steps, step_size, explore=1.0)
    history, closest, shortest = outcome.history, outcome, None
    stride, worked_before, bracketed = FIRST_STRIDE, None, False
    for round_number in range(rounds + 1):
        works = descent.bench.task.is_learned(outcome.weights.double())
        if works and (shortest is None or outcome.plan.cycles < shortest.plan.cycles):
            shortest = outcome
        closest = min(closest, outcome, key=lambda candidate: candidate.loss)
        if worked_before == (not works):
            stride, bracketed = stride**0.5, True
        elif not bracketed and not works and outcome.loss > HOPELESS:
            stride = LONGEST_STRIDE
        elif not bracketed and round_number:
            stride = min(stride**2, LONGEST_STRIDE)
        worked_before, cycles = works, outcome.plan.cycles
        wanted = min(cycles - 1, round(cycles / stride)) if works else max(cycles + 1, round(cycles * stride))
        wanted = min(max(wanted, SHORTEST), budget)
        if round_number == rounds or stride < FINEST_STRIDE or (shortest and wanted >= shortest.plan.cycles):
            break
        resized = outcome.plan.stretched(wanted).refined(segments)
        outcome = descent(resized, steps // 2, step_size * 0.7, explore=0.7)
    return (shortest or closest)._replace(history=history), shortest is not None
