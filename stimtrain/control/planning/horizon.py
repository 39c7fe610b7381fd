"""The search for the shortest protocol that is predicted to teach the task."""

from dataclasses import dataclass
from operator import attrgetter

import torch

from stimtrain.control.planning.descent import Descent, Outcome
from stimtrain.control.planning.plan import Plan
from stimtrain.control.planning.settings import HorizonSettings
from stimtrain.control.planning.trimming import can_trim, trim
from stimtrain.control.planning.variables import plans_rates

_cycles, _loss = attrgetter("plan.cycles"), attrgetter("loss")


@dataclass(frozen=True)
class HorizonSearch:
    """Optimises plans of one length after another, each from the last as a warm start.

    Attributes:
        budget: the most cycles that a plan may take.
        segments: how many different stimuli a plan holds.
        steps: of the optimiser on the first horizon. Each later descent takes half as many.
    """

    descent: Descent
    budget: int
    segments: int
    steps: int

    def __call__(self, horizon: int, rounds: int, borrow: bool = False) -> tuple[Outcome, bool]:
        """Return the shortest plan found that works and True, or else the closest one and False."""
        start = self.random_plan(min(horizon, self.budget), strong=False)
        first = self.descent(start, self.steps, explore=1.0, borrow=borrow)
        return self.bracket(first, rounds)

    def again(self, plan: Plan, rounds: int) -> tuple[Outcome, bool]:
        """Search anew after the estimate has changed, from the better of `plan` and a random start."""
        afresh = self.descent(self.random_plan(plan.cycles, strong=False), self.steps, explore=1.0)
        return self.bracket(min(self.warm_start(plan, plan.cycles), afresh, key=_loss), rounds)

    def bracket(self, first: Outcome, rounds: int) -> tuple[Outcome, bool]:
        """Search on from the descent that gave `first`, whose history the result keeps."""
        outcome, works = self._bracket(first, rounds)
        return outcome._replace(history=first.history), works

    @property
    def _settings(self) -> HorizonSettings:
        return self.descent.settings.horizon

    def _bracket(self, outcome: Outcome, rounds: int) -> tuple[Outcome, bool]:
        """Shorten a plan that works and lengthen one that does not, until one is near enough to trim."""
        settings, guess, closest, shortest = self._settings, outcome.plan.cycles, outcome, None
        stride, worked_before, bracketed = settings.first_stride, None, False
        price = 0 if self.descent.bench.observation.is_exact else settings.cycle_price
        for done in range(rounds + 1):
            works, cycles = self.descent.works(outcome.weights), outcome.plan.cycles
            if works:
                shortest = min(shortest or outcome, outcome, key=_cycles)
            if done < rounds and 0 < outcome.loss < settings.near_loss and (edge := self._trim(outcome)):
                if not guess / settings.first_stride < edge.plan.cycles < guess * settings.first_stride:
                    edge = self._shorten(edge, rounds - done - 1)
                return min(shortest or edge, edge, key=_cycles), True
            closest = min(closest, outcome, key=lambda each: each.loss + price * each.plan.cycles)
            hopeless = shortest is None and outcome.loss > settings.hopeless_loss
            if worked_before == (not works):
                stride, bracketed = stride**0.5, True
            elif hopeless or (outcome.loss == 0 and not bracketed):
                stride = settings.longest_stride
            elif done and not bracketed:
                stride = min(stride**2, settings.longest_stride)
            worked_before = works
            wanted = (
                min(cycles - 1, round(cycles / stride)) if works else max(cycles + 1, round(cycles * stride))
            )
            wanted = min(max(wanted, settings.shortest), self.budget)
            if (
                done == rounds
                or stride < settings.finest_stride
                or (shortest and wanted >= _cycles(shortest))
                or (done and wanted == cycles == self.budget)
            ):
                break
            outcome = self.warm_start(outcome.plan, wanted, borrow=hopeless)
            if hopeless and outcome.loss > settings.hopeless_loss:
                outcome = min(outcome, self._strong_start(wanted), key=_loss)
        return shortest or closest, shortest is not None

    def _shorten(self, edge: Outcome, rounds: int) -> Outcome:
        """A plan that ends far from the first guess was not shaped for its length, and may yet give way."""
        settings = self._settings
        for _ in range(rounds // 2):
            before = edge.plan.cycles
            outcome = self.warm_start(
                edge.plan, max(settings.shortest, round(before / settings.first_stride))
            )
            edge = min(edge, self._trim(outcome) or edge, key=_cycles)
            if edge.plan.cycles * settings.finest_stride > before:
                break
        return edge

    def _trim(self, outcome: Outcome) -> Outcome | None:
        if not can_trim(outcome.plan, self._settings):
            return None
        return trim(self.descent, outcome.plan, self.budget, self.steps // 2)

    def warm_start(self, plan: Plan, cycles: int, borrow: bool = False) -> Outcome:
        """Optimise `plan` for another number of `cycles`."""
        stretched, share = plan.stretched(cycles).refined(self.segments), self._settings.warm_share
        return self.descent(stretched, self.steps // 2, share, explore=share, borrow=borrow)

    def _strong_start(self, cycles: int) -> Outcome:
        """Under a high Hebbian threshold gentle stimuli only do harm, and descent ends in silence."""
        return self.descent(self.random_plan(cycles, strong=True), self.steps // 2, explore=1.0, borrow=True)

    def random_plan(self, cycles: int, strong: bool) -> Plan:
        """Return a plan of random stimuli, gentle or `strong`, for a descent to start from."""
        bench, settings = self.descent.bench, self._settings
        electrodes, rng = bench.electrodes, bench.rng
        by_rates = plans_rates(self.descent.variables, electrodes, self.descent.estimate)
        shape, top = (min(self.segments, cycles), electrodes.n_electrodes), electrodes.high
        low, high = (settings.strong_start * top, top) if strong else (0, min(settings.gentle_start, top))
        driven = rng.random(shape) < (settings.strong_share if strong else settings.gentle_share)
        controls = torch.as_tensor(driven * rng.uniform(low, high, shape), dtype=torch.float32)
        return Plan.starting_from(controls.to(bench.device), electrodes.n_neurons, by_rates).stretched(cycles)
