"""Plans the whole remaining protocol, and revises it as recordings come in."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from stimtrain.control.base import Controller, Forecast
from stimtrain.control.planning.backoff import BackOff
from stimtrain.control.planning.descent import Descent
from stimtrain.control.planning.effort import improve, is_large, one_cycle_on, with_slack
from stimtrain.control.planning.horizon import HorizonSearch
from stimtrain.control.planning.levels import dither
from stimtrain.control.planning.optimizer import OptimizerFactory, optimizer_problems
from stimtrain.control.planning.own_forward import check_forward
from stimtrain.control.planning.plan import Plan
from stimtrain.control.planning.replanning import Replanner
from stimtrain.control.planning.settings import DEFAULTS, Settings
from stimtrain.control.planning.state import State
from stimtrain.control.planning.upkeep import upkeep_plan
from stimtrain.control.planning.variables import VARIABLES, amplitudes_for, obstacles_to_rates
from stimtrain.errors import refuse
from stimtrain.estimation.base import Bench
from stimtrain.model.fixed_point import count_unconverged
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule
from stimtrain.ranges import Count, Positive, PositiveCount, checked


@dataclass
class _CycleLog:
    """What the last cycle's planning reports. No later plan depends on it."""

    history: list[float] = field(default_factory=list)
    unconverged: int = 0
    progress: float = 0.0


class Lookahead(Controller):
    """Model-predictive control: a torch optimiser descends a roll-out of the rule on the estimate.

    Args:
        horizon: the first number of cycles to try; by default the task's own.
        search_rounds: the most descents after the first, in search of the shortest horizon.
        segments: how many different stimuli a plan holds.
        steps: of the optimiser, on the first horizon; each further round takes half as many. All are halved
            on a tissue that was fitted to noisy recordings.
        step_size: scales the learning rate. Under Adam, a planned rate moves about this far in one step.
        review_steps: of the optimiser, to replan when recordings show that the plan has become worse.
        upkeep_effort: what stimulation costs against the task's objective while a task is held.
        optimizer: a `torch.optim.Optimizer` class, or a `functools.partial` of one with its arguments.
        settings: the fine tuning.
        variables: what the optimiser steps. `stimulation` is the electrodes' amplitudes, on any rig. `rates`
            are those to evoke: each stimulus is then derived from the latest estimate, which cancels Hebbian
            runaway. `auto` takes rates if each neuron has an electrode of any sign, amplitude and total.
    """

    FACTORY_ARGUMENTS: ClassVar = ("optimizer",)  # a configuration passes these uncalled

    @checked("controller")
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
        self.variables, problems = variables, []
        if variables not in VARIABLES:
            problems.append(f"controller.variables must be one of {', '.join(VARIABLES)}, got {variables!r}")
        refuse(problems + optimizer_problems(optimizer))
        self._state, self._backoff, self._last = State(), BackOff(settings.backoff), _CycleLog()

    def attach(self, bench: Bench) -> None:
        super().attach(bench)
        if self.variables == "rates":
            refuse(obstacles_to_rates(bench.electrodes))

    def plan(self, estimate: Network, rule: PlasticityRule, cycles_left: int) -> Tensor:
        replanner = self._replanner(estimate, rule, cycles_left)
        if self._state.first_weights is None:
            self._state = replace(self._state, first_weights=estimate.weights.clone())
        with count_unconverged() as unconverged:
            self._state, history = replanner(self._state, self._backoff.alarmed)
            amplitudes = self._next_amplitudes(estimate)
        self._last = _CycleLog(history, unconverged.count, self._progress(estimate.weights))
        return amplitudes

    def hold(self, estimate: Network, rule: PlasticityRule, cycles_left: int) -> Tensor:
        with count_unconverged() as unconverged:
            if not (self._state.is_upkeep and self._state.cycles_left):
                plan = upkeep_plan(self._descent(estimate, rule, self.upkeep_effort))
                self._state = replace(self._state, plan=plan, is_upkeep=True)
            amplitudes = self._next_amplitudes(estimate)
        self._last = _CycleLog(unconverged=unconverged.count)
        return amplitudes

    def work_while_held(
        self, estimate: Network, rule: PlasticityRule, cycles_left: int
    ) -> Callable[[], None] | None:
        state, rates = self._state, self._backoff.expected
        if state.plan is None or not state.cycles_left or rates is None or state.is_upkeep:
            return None
        if self.bench.task.recedes:  # a finer plan would only fit the estimate's errors
            return None
        descent, plan = self._descent(estimate, rule), state.plan
        if self.bench.effort == "quick" and (state.loss_when_accepted is not None or not is_large(descent)):
            return None  # the quick effort only finishes a rough plan
        if not is_large(descent):  # each segment takes N^2 more memory
            plan = plan.refined(round(self.settings.effort.more_segments * self.segments))
        return partial(self._improve, one_cycle_on(descent, rates), plan, cycles_left - 1)

    def observe(self, rates: Tensor) -> None:
        self._backoff.observe(rates)

    def forecast(self) -> Forecast | None:
        state = self._state
        if state.final_weights is None or state.is_upkeep:
            return None
        works = state.loss_when_accepted is not None
        return Forecast(
            state.cycles_left, self._last.progress, works, state.improves, not self.bench.task.recedes
        )

    def diagnostics(self) -> dict[str, float]:
        return {
            "control/planned_cycles": self._state.cycles_left,
            "control/planned_loss": self._state.loss,
            "control/rate_error": self._backoff.rate_error,
            "control/strength": self._backoff.strength,
            "control/unconverged": self._last.unconverged,
        }

    def inner_objective(self) -> list[float]:
        return self._last.history

    def snapshot(self) -> dict[str, Any]:
        return self._state.snapshot() | {"backoff": self._backoff.snapshot()}

    def restore(self, state: dict[str, Any]) -> None:
        self._state = State.restored(state, self.bench.device)
        self._backoff.restore(state["backoff"])

    def _replanner(self, estimate: Network, rule: PlasticityRule, cycles_left: int) -> Replanner:
        steps, rounds, settings = self.steps, self.search_rounds, self.settings.replanning
        is_fitted = estimate.reach is not None and not self.bench.observation.is_exact
        # Some synapses that a plan counts on will turn out not to exist, which outweighs a fine search.
        if is_fitted:
            steps = math.ceil(steps / 2)
            rounds = rounds if self._state.plan is None else min(rounds, settings.fitted_rounds)
        horizon = self.horizon or self.bench.task.horizon
        search = HorizonSearch(self._descent(estimate, rule), cycles_left, self.segments, steps)
        return Replanner(search, horizon, rounds, self.review_steps, is_fitted)

    def _descent(self, estimate: Network, rule: PlasticityRule, effort: float = 0.0) -> Descent:
        check_forward(estimate, self.bench.electrodes)
        if self.variables == "rates":
            refuse(obstacles_to_rates(self.bench.electrodes, estimate))
        bench = self.bench if effort else with_slack(self.bench, self.settings.effort)
        options = (self.optimizer, self.step_size, self.settings, effort, self.variables)
        return Descent(bench, estimate, rule, *options)

    def _improve(self, descent: Descent, plan: Plan, budget: int) -> None:
        with count_unconverged() as unconverged:
            is_rough = self._state.loss_when_accepted is None
            outcome = improve(descent, plan, budget, is_rough)
            if is_rough and descent.works(outcome.weights):
                self._state = replace(self._state, loss_when_accepted=outcome.loss)
        self._last.unconverged += unconverged.count
        if math.isfinite(outcome.loss):
            self._state = self._state.following(outcome)
            self._last.history = self._last.history or outcome.history

    def _progress(self, weights: Tensor) -> float:
        """Compare the distance that the weights have covered with the distance that remains."""
        first, final = self._state.first_weights, self._state.final_weights
        if first is None or final is None:
            return 0.0
        covered, remaining = (float((weights - end).norm()) for end in (first, final))
        return covered / (covered + remaining) if covered else 0.0

    def _next_amplitudes(self, estimate: Network) -> Tensor:
        plan, error, rig = self._state.plan, self._state.rounding_error, self.bench.electrodes
        assert plan is not None
        control = plan.controls[0].double()
        if plan.by_rates:
            amplitudes = amplitudes_for(control, estimate, rig)
        else:
            amplitudes, error = dither(control, error, self.bench)
        self._state = replace(self._state, plan=plan.advanced(), rounding_error=error)
        rates = control if plan.by_rates else None
        return self._backoff.safe(amplitudes, rates, estimate, rig, self.bench.task.highest_rate)
