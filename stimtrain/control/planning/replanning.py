"""When a plan is kept, optimised again, prolonged or replaced."""

import logging
import math
from dataclasses import dataclass, replace

from stimtrain.control.planning.descent import Outcome
from stimtrain.control.planning.effort import find_plan
from stimtrain.control.planning.horizon import HorizonSearch
from stimtrain.control.planning.levels import must_round
from stimtrain.control.planning.plan import Plan
from stimtrain.control.planning.receding import recede
from stimtrain.control.planning.state import State
from stimtrain.control.planning.trimming import move_horizon
from stimtrain.tasks.classification import Classification

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Replanner:
    """Brings a `State` up to date with one cycle's estimate. See `Lookahead` for most attributes."""

    search: HorizonSearch
    horizon: int
    search_rounds: int
    review_steps: int
    is_fitted: bool = False  # the estimate is a twin's, from noisy recordings

    def __call__(self, state: State, alarmed: bool) -> tuple[State, list[float]]:
        """Return the state to go on from, and the loss at each step of its descent, if there was one.

        Args:
            alarmed: the last cycle's rates were far from the predicted ones.
        """
        state = replace(state, improves=True)
        if self.search.descent.bench.task.recedes:
            return recede(state, self.search, self.horizon, self.review_steps)
        if state.plan is None or not state.cycles_left or state.is_upkeep:
            return self._next_plan(state)
        settings, left = self.search.descent.settings, state.cycles_left
        is_due = left % math.ceil(state.whole_cycles / settings.replanning.checks) == 0
        if is_due or alarmed or left < settings.horizon.shortest:
            return self._review(state, state.plan.refined(self.search.segments // 2))
        return state, []

    @property
    def _is_exact(self) -> bool:
        return self.search.descent.bench.observation.is_exact

    def _first_plan(self) -> tuple[Outcome, bool]:
        search = self.search
        outcome, works = find_plan(search, self.horizon, self.search_rounds, is_first=True)
        if not (self.is_fitted and works):
            return outcome, works
        cycles = round(search.descent.settings.replanning.spare * outcome.plan.cycles)
        longer = search.warm_start(outcome.plan, min(search.budget, cycles))
        if search.descent.works(longer.weights):
            outcome = longer._replace(history=outcome.history)
        return outcome, True

    def _next_plan(self, state: State) -> tuple[State, list[float]]:
        if state.plan is None:
            return self._accept(state, *self._first_plan())
        descent = self.search.descent
        is_far = state.loss_when_accepted is None and state.loss > descent.settings.horizon.hopeless_loss
        was_cut_short = is_far and descent.bench.cycles() < self.horizon  # as by an earlier, smaller budget
        search, horizon = (
            self._fitted_sequel() if self.is_fitted and not was_cut_short else self._sequel(state)
        )
        longest = math.ceil(descent.settings.replanning.longest_sequel * self.horizon)
        # Under noise, only a plan's last cycles show what the estimate has wrong, so they should come soon.
        if not self._is_exact and search.budget > 1.25 * longest:
            search = replace(search, budget=longest)
        outcome, works = find_plan(search, horizon, self.search_rounds, is_first=False)
        return self._accept(self._with_outlook(state, outcome, works), outcome, works)

    def _sequel(self, state: State) -> tuple[HorizonSearch, int]:
        """Return the search for the next plan, and its first horizon."""
        if state.loss_when_accepted is None:
            return self.search, self.horizon
        descent = self.search.descent  # the last plan should have worked, so little is missing
        settings = descent.settings.replanning
        sequel = round(settings.sequel * min(self.horizon, settings.sequel_reach * state.whole_cycles))
        is_unconfirmed = descent.works(descent.estimate.weights)  # only the recordings still doubt it
        return self._quick(), max(descent.settings.horizon.shortest, 0 if is_unconfirmed else sequel)

    def _fitted_sequel(self) -> tuple[HorizonSearch, int]:
        """The same on a fitted tissue. It is not trimmed, as a plan that only just works will just miss."""
        search, settings = self._quick(), self.search.descent.settings
        cycles = round(settings.replanning.fitted_sequel * search.descent.bench.cycles())
        cycles = max(settings.horizon.shortest, cycles)
        untrimmed = replace(settings, horizon=replace(settings.horizon, shortest=cycles))
        return replace(search, descent=replace(search.descent, settings=untrimmed)), cycles

    def _quick(self) -> HorizonSearch:
        search, settings = self.search, self.search.descent.settings.replanning
        steps = min(search.steps // 2, settings.sequel_work // search.descent.estimate.n_neurons**2)
        return replace(search, steps=max(1, steps))

    def _with_outlook(self, state: State, outcome: Outcome, works: bool) -> State:
        """Note whether a sequel `improves` on the estimate. One for a rest or a kept task always counts."""
        descent, task = self.search.descent, self.search.descent.bench.task
        if task.lasts or task.kept:
            return state
        if not isinstance(task, Classification):  # it is either learned or not, so only hope counts
            is_hopeless = not works and outcome.loss > descent.settings.horizon.hopeless_loss
            cycles = outcome.plan.cycles
            had_time = cycles < self.search.budget and descent.bench.cycles() + cycles >= self.horizon
            return replace(state, improves=not (self.is_fitted and is_hopeless and had_time))
        settings = descent.settings.replanning
        present, planned = descent.objectives(outcome)
        # If the last one promised a gain too and brought none, the estimate misses what the tissue does.
        has_failed = state.whole_cycles >= settings.telling_sequel and present > state.objective_before
        improves = (works or planned < settings.least_progress * present) and not has_failed
        return replace(state, improves=improves, objective_before=present)

    def _accept(self, state: State, outcome: Outcome, works: bool) -> tuple[State, list[float]]:
        if not works:
            log.info("No protocol found so far is predicted to teach the task; following the closest one.")
        state = state.following(
            outcome,
            loss_when_accepted=outcome.loss if works else None,
            whole_cycles=outcome.plan.cycles,
            is_upkeep=False,
        )
        return state, outcome.history

    def _review(self, state: State, plan: Plan) -> tuple[State, list[float]]:
        """Optimise the rest of the plan again if it has become worse, and go further if that fails."""
        descent, budget = self.search.descent, self.search.budget
        settings, hopeless = descent.settings.replanning, descent.settings.horizon.hopeless_loss
        whole = state.whole_cycles if self._is_exact else max(state.whole_cycles, self.horizon)
        is_closing = plan.cycles <= settings.closing * whole
        if plan.cycles > budget:  # probes have taken more of the minutes than was foreseen
            plan = plan.stretched(budget)
        else:
            unchanged = descent(plan, steps=0)
            if unchanged.loss <= settings.tolerated_rise * state.loss and not is_closing:
                return state, []
            if unchanged.loss <= settings.harmless_rise * state.loss and descent.works(unchanged.weights):
                return state, []
        outcome, accepted = self._revised(plan), state.loss_when_accepted
        if accepted is not None and outcome.loss > max(settings.fatal_rise * accepted, hopeless):
            log.info("The plan no longer fits what the recordings show; planning anew.")
            search = replace(self.search, budget=self._longest(plan))
            return self._accept(state, *search.again(outcome.plan, self.search_rounds))
        # Under noise some output always seems to fall short, and the end would be put off again and again.
        is_behind = accepted is not None and outcome.loss > descent.settings.horizon.near_loss
        if self._is_exact if is_closing else is_behind:
            outcome = self._prolonged(outcome)
        whole_cycles = state.whole_cycles + outcome.plan.cycles - state.cycles_left
        return state.following(outcome, whole_cycles=whole_cycles), outcome.history

    def _longest(self, plan: Plan) -> int:
        """Return the cycles to which `plan` may grow.

        An association's plan passes through states of strong excitation, and must not linger there for ever.
        """
        bench, budget = self.search.descent.bench, self.search.budget
        if not self.is_fitted or isinstance(bench.task, Classification):
            return budget
        return min(budget, max(plan.cycles, self.horizon - bench.cycles()))

    def _revised(self, plan: Plan) -> Outcome:
        descent = self.search.descent
        rounded = must_round(plan, descent.bench.electrodes)  # small steps would reach no other level
        return descent(plan, self.review_steps, 1.0 if rounded else descent.settings.replanning.step)

    def _prolonged(self, outcome: Outcome) -> Outcome:
        """Add cycles to a plan that is to end short, which costs fewer than a sequel from a random start."""
        descent, plan, budget = self.search.descent, outcome.plan, self._longest(outcome.plan)
        settings = descent.settings.replanning
        if (
            plan.cycles >= budget
            or must_round(plan, descent.bench.electrodes)
            or descent.works(outcome.weights)
        ):
            return outcome
        steps = round(settings.prolonging * self.review_steps)
        working, failed = move_horizon(descent, plan, budget, steps)
        if working or not failed:
            return working or outcome
        has_gained = failed.loss < (1 - settings.least_gain) * outcome.loss
        return failed if has_gained or descent.works(failed.weights) else outcome
