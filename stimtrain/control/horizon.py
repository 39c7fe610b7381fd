"""The search for the shortest protocol that is predicted to teach the task."""

from dataclasses import dataclass

import torch

from stimtrain.control.descent import Descent, Outcome
from stimtrain.control.glide import SHORTEST, can_glide, glide
from stimtrain.control.plan import Plan
from stimtrain.estimation.base import Bench

FIRST_STRIDE, LONGEST_STRIDE, FINEST_STRIDE = 1.08, 1.8, 1.015  # factors from one horizon to the next
NEAR, HOPELESS = 0.04, 0.15  # losses from which a few more cycles will do, and will not


@dataclass(frozen=True)
class Search:
    """Attributes:
    budget: the most cycles that a plan may take.
    steps: of Adam on the first horizon. Each later descent or glide takes half as many.
    """

    descent: Descent
    budget: int
    segments: int
    steps: int
    step_size: float

    def __call__(self, horizon: int, rounds: int, scaffold: bool = False) -> tuple[Outcome, bool]:
        """The shortest plan found that works and True, or else the one with the lowest loss and False."""
        start = _random_plan(self.descent.bench, min(horizon, self.budget), self.segments, strong=False)
        first = self.descent(start, self.steps, self.step_size, 1.0, scaffold)
        outcome, works = self._bracket(first, rounds)
        return outcome._replace(history=first.history), works

    def _bracket(self, outcome: Outcome, rounds: int) -> tuple[Outcome, bool]:
        """Shorten a plan that works and lengthen one that does not, until one is near enough to glide."""
        guess, closest, shortest = outcome.plan.cycles, outcome, None
        stride, worked_before, bracketed = FIRST_STRIDE, None, False
        for done in range(rounds + 1):
            works, cycles = self.descent.works(outcome.weights), outcome.plan.cycles
            if works:
                shortest = min(shortest or outcome, outcome, key=_cycles)
            if done < rounds and 0 < outcome.loss < NEAR and (edge := self._glide(outcome.plan)):
                if not guess / FIRST_STRIDE < edge.plan.cycles < guess * FIRST_STRIDE:
                    edge = self._press(edge, rounds - done - 1)
                return min(shortest or edge, edge, key=_cycles), True
            closest = min(closest, outcome, key=_loss)
            hopeless = shortest is None and outcome.loss > HOPELESS
            if worked_before == (not works):
                stride, bracketed = stride**0.5, True
            elif hopeless or (outcome.loss == 0 and not bracketed):
                stride = LONGEST_STRIDE
            elif done and not bracketed:
                stride = min(stride**2, LONGEST_STRIDE)
            worked_before = works
            wanted = (
                min(cycles - 1, round(cycles / stride)) if works else max(cycles + 1, round(cycles * stride))
            )
            wanted = min(max(wanted, SHORTEST), self.budget)
            if done == rounds or stride < FINEST_STRIDE or (shortest and wanted >= shortest.plan.cycles):
                break
            outcome = self._again(outcome.plan, wanted, scaffold=hopeless)
            if hopeless and outcome.loss > HOPELESS:
                outcome = min(outcome, self._from_strong_stimuli(wanted), key=_loss)
        return shortest or closest, shortest is not None

    def _press(self, edge: Outcome, rounds: int) -> Outcome:
        """A plan that ends far from the first guess was not shaped for its length, and may yet give way."""
        for _ in range(rounds // 2):
            before = edge.plan.cycles
            outcome = self._again(edge.plan, max(SHORTEST, round(before / FIRST_STRIDE)))
            edge = min(edge, self._glide(outcome.plan) or edge, key=_cycles)
            if edge.plan.cycles * FINEST_STRIDE > before:
                break
        return edge

    def _glide(self, plan: Plan) -> Outcome | None:
        if not can_glide(plan):
            return None
        return glide(self.descent, plan, self.budget, self.steps // 2, self.step_size)

    def _again(self, plan: Plan, cycles: int, scaffold: bool = False) -> Outcome:
        stretched = plan.stretched(cycles).refined(self.segments)
        return self.descent(stretched, self.steps // 2, self.step_size * 0.7, 0.7, scaffold)

    def _from_strong_stimuli(self, cycles: int) -> Outcome:
        """Under a high Hebbian threshold gentle stimuli only do harm, and descent ends in silence."""
        start = _random_plan(self.descent.bench, cycles, self.segments, strong=True)
        return self.descent(start, self.steps // 2, self.step_size, 1.0, scaffold=True)


def _cycles(outcome: Outcome) -> int:
    return outcome.plan.cycles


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
