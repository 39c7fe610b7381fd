"""When a plan is kept, optimised again, prolonged or replaced."""

import logging
import math
from dataclasses import dataclass, replace

from stimtrain.control.planning.descent import Outcome
from stimtrain.control.planning.effort import find_plan
from stimtrain.control.planning.horizon import HorizonSearch
from stimtrain.control.planning.levels import must_round
from stimtrain.control.planning.plan import Plan
from stimtrain.control.planning.state import State
from stimtrain.control.planning.trimming import move_horizon

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Replanner:
    """Brings a `State` up to date with one cycle's estimate. See `Lookahead` for the attributes."""

    search: HorizonSearch
    horizon: int
    search_rounds: int
    review_steps: int
    spare: float = 1.0  # factor on the first plan's cycles

    def __call__(self, state: State, alarmed: bool) -> tuple[State, list[float]]:
        """Return the state to go on from, and the loss at each step of its descent, if there was one.

        Args:
            alarmed: the last cycle's rates were far from the predicted ones.
        """
        state = replace(state, improves=True)
        if self.search.descent.bench.task.recedes:
            return self._receded(state)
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

    @property
    def _longest_sequel(self) -> int:
        """Under noise, only a plan's last cycles show what the estimate has wrong, so they should come soon."""
        share, budget = self.search.descent.settings.replanning.longest_sequel, self.search.budget
        return budget if self._is_exact else min(budget, math.ceil(share * self.horizon))

    def _receded(self, state: State) -> tuple[State, list[float]]:
        """Stretch the plan back to the whole horizon every few cycles, for as long as that promises a gain."""
        search, descent = self.search, self.search.descent
        cycles, settings = min(self.horizon, search.budget), descent.settings.replanning
        if state.plan is None or not state.cycles_left or state.is_upkeep:
            outcome = descent(search.random_plan(cycles, strong=False), search.steps, explore=1.0)
        elif state.whole_cycles - state.cycles_left >= self.horizon / settings.receding_reviews:
            plan = state.plan.stretched(cycles).refined(search.segments // 2)
            outcome = descent(plan, 3 * self.review_steps // 2, settings.receding_step)
        else:
            return state, []
        present, planned = self._objectives(outcome)
        accepted = outcome.loss if descent.works(outcome.weights) else None
        changes = {"whole_cycles": cycles, "loss_when_accepted": accepted, "improves": planned < present}
        return state.following(outcome, is_upkeep=False, **changes), outcome.history

    def _objectives(self, outcome: Outcome) -> tuple[float, float]:
        """Return the task's objective on the estimate as it is, and as a plan would leave it."""
        descent = self.search.descent
        present = descent.estimate.weights.detach().to(outcome.weights)
        objective = descent.bench.task.objective
        return float(objective()(present)), float(objective()(outcome.weights))

    def _first_plan(self) -> tuple[Outcome, bool]:
        search = self.search
        outcome, works = find_plan(search, self.horizon, self.search_rounds, is_first=True)
        if self.spare == 1 or not works:
            return outcome, works
        longer = search.warm_start(outcome.plan, min(search.budget, round(self.spare * outcome.plan.cycles)))
        if search.descent.works(longer.weights):
            outcome = longer._replace(history=outcome.history)
        return outcome, True

    def _next_plan(self, state: State) -> tuple[State, list[float]]:
        if state.plan is None:
            return self._accept(state, *self._first_plan())
        search, horizon = self._exact_sequel(state) if self._is_exact else self._noisy_sequel()
        outcome, works = find_plan(search, horizon, self.search_rounds, is_first=False)
        return self._accept(self._with_outlook(state, outcome, works), outcome, works)

    def _exact_sequel(self, state: State) -> tuple[HorizonSearch, int]:
        """Return the search for the next plan, and its first horizon."""
        if state.loss_when_accepted is None:
            return self.search, self.horizon
        descent = self.search.descent  # the last plan should have worked, so little is missing
        settings = descent.settings.replanning
        sequel = round(settings.sequel * min(self.horizon, settings.sequel_reach * state.whole_cycles))
        is_unconfirmed = descent.works(descent.estimate.weights)  # only the recordings still doubt it
        return self._quick(), max(descent.settings.horizon.shortest, 0 if is_unconfirmed else sequel)

    def _noisy_sequel(self) -> tuple[HorizonSearch, int]:
        """The same under noise. It is never trimmed, since a plan that only just works will just miss."""
        search, settings = self._quick(), self.search.descent.settings
        cycles = round(settings.replanning.sequel * search.descent.bench.cycles())
        budget = self._longest_sequel
        cycles = min(budget, max(settings.horizon.shortest, cycles))
        untrimmed = replace(settings, horizon=replace(settings.horizon, shortest=cycles))
        return replace(search, descent=replace(search.descent, settings=untrimmed), budget=budget), cycles

    def _quick(self) -> HorizonSearch:
        search, settings = self.search, self.search.descent.settings.replanning
        steps = min(search.steps // 2, settings.sequel_work // search.descent.estimate.n_neurons**2)
        return replace(search, steps=max(1, steps))

    def _with_outlook(self, state: State, outcome: Outcome, works: bool) -> State:
        """Note whether a sequel `improves` on the estimate. One for a rest or a kept task always counts."""
        descent, task = self.search.descent, self.search.descent.bench.task
        if task.lasts or task.kept:
            return state
        settings = descent.settings.replanning
        present, planned = self._objectives(outcome)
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
            search = replace(self.search, budget=min(budget, max(2 * plan.cycles, self._longest_sequel)))
            return self._accept(state, *search.again(outcome.plan, self.search_rounds))
        # Under noise some output always seems to fall short, and the end would be put off again and again.
        is_behind = accepted is not None and outcome.loss > descent.settings.horizon.near_loss
        if self._is_exact if is_closing else is_behind:
            outcome = self._prolonged(outcome)
        whole_cycles = state.whole_cycles + outcome.plan.cycles - state.cycles_left
        return state.following(outcome, whole_cycles=whole_cycles), outcome.history

    def _revised(self, plan: Plan) -> Outcome:
        descent = self.search.descent
        rounded = must_round(plan, descent.bench.electrodes)  # small steps would reach no other level
        return descent(plan, self.review_steps, 1.0 if rounded else descent.settings.replanning.step)

    def _prolonged(self, outcome: Outcome) -> Outcome:
        """Add cycles to a plan that is to end short, which costs fewer than a sequel from a random start."""
        descent, plan, budget = self.search.descent, outcome.plan, self.search.budget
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
