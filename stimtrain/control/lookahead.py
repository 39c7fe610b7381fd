"""Plans the whole remaining protocol, and revises it as recordings come in."""

import logging
import math
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from stimtrain.control.base import Controller, Forecast
from stimtrain.control.planning.backoff import BackOff
from stimtrain.control.planning.descent import Descent, Outcome
from stimtrain.control.planning.effort import find_plan, improve, is_large, one_cycle_on, with_slack
from stimtrain.control.planning.horizon import HorizonSearch
from stimtrain.control.planning.levels import dither, must_round
from stimtrain.control.planning.optimizer import OptimizerFactory, optimizer_problems
from stimtrain.control.planning.plan import Plan
from stimtrain.control.planning.ranges import Count, Positive, PositiveCount, range_problems
from stimtrain.control.planning.settings import DEFAULTS, Settings
from stimtrain.control.planning.upkeep import upkeep_plan
from stimtrain.control.planning.variables import VARIABLES, obstacles_to_rates
from stimtrain.errors import refuse
from stimtrain.estimation.base import Bench
from stimtrain.model.fixed_point import count_unconverged
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule

log = logging.getLogger(__name__)


class Lookahead(Controller):
    """Model-predictive control: a torch optimiser descends a roll-out of the rule on the estimate.

    Args:
        horizon: the first number of cycles to try; by default the task's own.
        search_rounds: the most descents after the first, in search of the shortest horizon.
        segments: how many different stimuli a plan holds.
        steps: of the optimiser, on the first horizon; each further round takes half as many.
        step_size: the typical move of a planned rate or amplitude in one step, in units of r_max.
        review_steps: of the optimiser, to replan when recordings show that the plan has become worse.
        upkeep_effort: what stimulation costs against the task's objective while a task is held.
        optimizer: a `torch.optim.Optimizer` class, or a `functools.partial` of one with its arguments.
        settings: the fine tuning.
        variables: what the optimiser steps. `stimulation` is the electrodes' amplitudes, on any rig. `rates`
            are those to evoke: each stimulus is then derived from the latest estimate, which cancels Hebbian
            runaway. `auto` takes rates if each neuron has an electrode of any sign, amplitude and total.
    """

    FACTORY_ARGUMENTS: ClassVar = ("optimizer",)  # a configuration passes these uncalled

    def __init__(
        self,
        horizon: PositiveCount | None = None,
        search_rounds: Count = 7,
        segments: PositiveCount = 40,
        steps: PositiveCount = 700,
        step_size: Positive = 0.025,
        review_steps: Count = 40,
        upkeep_effort: Positive = 0.03,
        optimizer: OptimizerFactory = torch.optim.Adam,
        settings: Settings = DEFAULTS,
        variables: str = "auto",
    ) -> None:
        self.horizon, self.search_rounds, self.segments = horizon, search_rounds, segments
        self.steps, self.step_size, self.review_steps = steps, step_size, review_steps
        self.upkeep_effort, self.optimizer, self.settings = upkeep_effort, optimizer, settings
        self.variables, problems = variables, range_problems(self, Lookahead.__init__, "controller")
        if variables not in VARIABLES:
            problems.append(f"controller.variables must be one of {', '.join(VARIABLES)}, got {variables!r}")
        refuse(problems + optimizer_problems(optimizer))
        self._plan: Plan | None = None
        self._loss, self._length, self._holding = 0.0, 1, False
        self._promise: float | None = None  # the loss of a plan that, when made, was predicted to work
        self._history: list[float] = []
        self._backoff, self._unconverged = BackOff(settings.backoff), 0
        self._owed: Tensor | None = None  # the rounding that dithering has yet to make up for
        self._origin: Tensor | None = None  # the estimated weights when training started
        self._destination: Tensor | None = None  # those on which the plan is predicted to end
        self._progress = 0.0

    def attach(self, bench: Bench) -> None:
        super().attach(bench)
        if self.variables == "rates":
            refuse(obstacles_to_rates(bench.electrodes))

    def plan(self, estimate: Network, rule: PlasticityRule, cycles_left: int) -> Tensor:
        self._history = []
        with count_unconverged() as unconverged:
            self._update_plan(self._descent(estimate, rule), cycles_left)
            amplitudes = self._next_amplitudes(estimate)
        self._unconverged = unconverged.count
        self._measure_progress(estimate.weights)
        return amplitudes

    def hold(self, estimate: Network, rule: PlasticityRule, cycles_left: int) -> Tensor:
        self._history = []
        with count_unconverged() as unconverged:
            if self._plan is None or not self._plan.cycles or not self._holding:
                self._plan, self._holding = (
                    upkeep_plan(self._descent(estimate, rule, self.upkeep_effort)),
                    True,
                )
            amplitudes = self._next_amplitudes(estimate)
        self._unconverged = unconverged.count
        return amplitudes

    def work_while_held(
        self, estimate: Network, rule: PlasticityRule, cycles_left: int
    ) -> Callable[[], None] | None:
        descent, plan, rates = self._descent(estimate, rule), self._plan, self._backoff.expected
        if plan is None or not plan.cycles or rates is None or self._holding:
            return None
        if self.bench.effort == "quick" and (self._promise is not None or not is_large(descent)):
            return None  # the quick effort only finishes a rough plan
        if not is_large(descent):  # each segment takes N^2 more memory
            plan = plan.refined(round(self.settings.effort.more_segments * self.segments))
        return partial(self._improve, one_cycle_on(descent, rates), plan, cycles_left - 1)

    def observe(self, rates: Tensor) -> None:
        self._backoff.observe(rates)

    def forecast(self) -> Forecast | None:
        if self._plan is None or self._destination is None or self._holding:
            return None
        return Forecast(self._plan.cycles, self._progress, self._promise is not None)

    def diagnostics(self) -> dict[str, float]:
        return {
            "control/planned_cycles": self._plan.cycles if self._plan else 0,
            "control/planned_loss": self._loss,
            "control/rate_error": self._backoff.rate_error,
            "control/strength": self._backoff.strength,
            "control/unconverged": self._unconverged,
        }

    def inner_objective(self) -> list[float]:
        return self._history

    def snapshot(self) -> dict[str, Any]:
        return {
            "plan": self._plan and asdict(self._plan),
            "loss": self._loss,
            "length": self._length,
            "promise": self._promise,
            "holding": self._holding,
            "owed": self._owed,
            "origin": self._origin,
            "destination": self._destination,
            "backoff": self._backoff.snapshot(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        if plan := state["plan"]:
            controls, modes = (plan[key].to(self.bench.device) for key in ("controls", "modes"))
            self._plan = Plan(controls, plan["lengths"].cpu(), modes, plan["by_rates"])
        self._loss, self._length = state["loss"], state["length"]
        self._promise, self._holding = state["promise"], state["holding"]
        self._owed, self._origin, self._destination = (
            None if state.get(key) is None else state[key].to(self.bench.device)
            for key in ("owed", "origin", "destination")
        )
        self._backoff.restore(state["backoff"])

    def _descent(self, estimate: Network, rule: PlasticityRule, effort: float = 0.0) -> Descent:
        if self.variables == "rates":
            refuse(obstacles_to_rates(self.bench.electrodes, estimate))
        bench = self.bench if effort else with_slack(self.bench, self.settings.effort)
        return Descent(
            bench, estimate, rule, self.optimizer, self.step_size, self.settings, effort, self.variables
        )

    def _update_plan(self, descent: Descent, budget: int) -> None:
        settings, shortest = self.settings.replanning, self.settings.horizon.shortest
        plan, horizon = self._plan, self.horizon or self.bench.task.horizon
        if plan is not None and plan.cycles and not self._holding:
            due = plan.cycles % math.ceil(self._length / settings.checks) == 0 or plan.cycles < shortest
            if due or self._backoff.alarmed:
                self._replan(descent, plan.refined(self.segments // 2), budget)
        elif self._promise is None:
            self._plan_afresh(descent, horizon, budget, self.steps)
        else:
            # The last plan should have worked, so what is missing is small.
            sequel = round(settings.sequel * min(horizon, settings.sequel_reach * self._length))
            steps = min(self.steps // 2, settings.sequel_work // descent.estimate.n_neurons**2)
            self._plan_afresh(descent, max(shortest, sequel), budget, max(1, steps))

    def _plan_afresh(self, descent: Descent, horizon: int, budget: int, steps: int) -> None:
        search = HorizonSearch(descent, budget, self.segments, steps)
        outcome, works = find_plan(search, horizon, self.search_rounds, is_first=self._plan is None)
        if not works:
            log.info("No protocol found so far is predicted to teach the task; following the closest one.")
        self._adopt(outcome)
        self._promise = outcome.loss if works else None
        self._length, self._holding = outcome.plan.cycles, False

    def _replan(self, descent: Descent, plan: Plan, budget: int) -> None:
        """Optimise the rest of the plan again if it has become worse, and replace it if that fails."""
        settings, unchanged = self.settings.replanning, descent(plan, steps=0)
        is_closing = self._promise is not None and plan.cycles <= settings.closing * self._length
        if unchanged.loss <= settings.tolerated_rise * self._loss and not is_closing:
            return
        if unchanged.loss <= settings.harmless_rise * self._loss and descent.works(unchanged.weights):
            return
        rounded = must_round(plan, self.bench.electrodes)  # small steps would reach no other level
        self._adopt(descent(plan, self.review_steps, 1.0 if rounded else settings.step))
        hopeless = self.settings.horizon.hopeless_loss
        if self._promise is not None and self._loss > max(settings.fatal_rise * self._promise, hopeless):
            log.info("The plan no longer fits what the recordings show; planning anew.")
            self._plan_afresh(descent, plan.cycles, budget, self.steps)

    def _improve(self, descent: Descent, plan: Plan, budget: int) -> None:
        history = self._history
        with count_unconverged() as unconverged:
            outcome = improve(descent, plan, budget, self._promise is None)
            if self._promise is None and descent.works(outcome.weights):
                self._promise = outcome.loss
        self._unconverged += unconverged.count
        if math.isfinite(outcome.loss):
            self._adopt(outcome)
            self._history = history or self._history

    def _adopt(self, outcome: Outcome) -> None:
        self._plan, self._loss, self._history = outcome.plan, outcome.loss, outcome.history
        self._destination = outcome.weights

    def _measure_progress(self, weights: Tensor) -> None:
        """Compare the distance that the weights have covered with the distance that remains."""
        if self._origin is None:
            self._origin = weights.clone()
        if self._destination is not None:
            covered, remaining = (float((weights - end).norm()) for end in (self._origin, self._destination))
            self._progress = covered / (covered + remaining) if covered else 0.0

    def _next_amplitudes(self, estimate: Network) -> Tensor:
        assert self._plan is not None
        control, by_rates = self._plan.controls[0].double(), self._plan.by_rates
        self._plan = self._plan.advanced()
        rig, highest_rate = self.bench.electrodes, self.bench.task.highest_rate
        if not by_rates:
            control, self._owed = dither(control, self._owed, self.bench)
            return self._backoff.safe(control, None, estimate, rig, highest_rate)
        amplitudes = estimate.stimulation_for(control, rig.low, rig.high)
        if rig.total < math.inf:  # a silent neuron then gets no more inhibition than it needs
            needed = estimate.shortfall(control, estimate.weights @ control, 0, 0).clamp_max(0)
            amplitudes = amplitudes.where(control > 0, amplitudes.maximum(needed))
        return self._backoff.safe(amplitudes, control, estimate, rig, highest_rate)
