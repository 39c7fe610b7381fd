"""Plans the whole remaining protocol, and revises it as recordings come in."""

import copy
import math
from collections.abc import Callable, Iterable
from dataclasses import asdict, replace
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from stimtrain.control.base import Controller, Forecast
from stimtrain.control.planning.backoff import BackOff
from stimtrain.control.planning.descent import Descent, Outcome
from stimtrain.control.planning.optimizer import OptimizerFactory, optimizer_problems
from stimtrain.control.planning.plan import Plan, paired
from stimtrain.control.planning.settings import DEFAULTS, Settings
from stimtrain.control.planning.trend import Trend
from stimtrain.control.planning.variables import amplitudes_for, dither, obstacles_to_rates, plans_rates
from stimtrain.errors import refuse
from stimtrain.estimation.bench import Bench
from stimtrain.estimation.feedback import SETTLING, Feedback
from stimtrain.model.fixed_point import count_unconverged
from stimtrain.model.network import Network
from stimtrain.model.plasticity import USUAL_SECONDS, PlasticityRule
from stimtrain.model.rollout import advance
from stimtrain.ranges import Count, Positive, PositiveCount, Switch, checked


class Lookahead(Controller):
    """Model-predictive control: a torch optimiser descends a roll-out of the rule on the estimate.

    Every few cycles it descends again from the plan in hand. If that runs out before the task is learned, it
    makes a new one, and training ends when no new plan is worth its time.

    Args:
        horizon: a first guess at the cycles needed; by default the task's own.
        segments: how many different stimuli a plan holds.
        steps: of the optimiser, on the first plan.
        step_size: scales the learning rate. Under Adam, a planned rate at first moves about this far a step.
        review_steps: of the optimiser, when a plan that is nearly right is revised.
        upkeep_effort: what stimulation costs against the task's objective while a task is held.
        optimizer: a `torch.optim.Optimizer` class, or a `functools.partial` of one with its arguments.
        settings: the fine tuning.
        variables: what the optimiser steps. `stimulation` is the electrodes' amplitudes, on any rig. `rates`
            are those to evoke: each stimulus is then derived from the latest estimate, which cancels Hebbian
            runaway. `auto` takes rates if each neuron has an electrode of any sign, amplitude and total.
        feedback: hold the planned rates by correcting each cycle's stimulus from the last one's recording. By
            default it does so where cycles are brief and plasticity is fast. `variables` is then `auto`.
    """

    FACTORY_ARGUMENTS: ClassVar = ("optimizer",)  # a configuration passes these uncalled

    @checked("controller")
    def __init__(
        self,
        horizon: PositiveCount | None = None,
        segments: PositiveCount = 40,
        steps: PositiveCount = 900,
        step_size: Positive = 0.025,
        review_steps: Count = 40,
        upkeep_effort: Positive = 0.01,
        optimizer: OptimizerFactory = torch.optim.Adam,
        settings: Settings = DEFAULTS,
        variables: Literal["stimulation", "rates", "auto"] = "stimulation",
        feedback: Switch | None = None,
    ) -> None:
        refuse(optimizer_problems(optimizer))
        self.horizon, self.segments, self.steps, self.step_size = horizon, segments, steps, step_size
        self.review_steps, self.upkeep_effort, self.optimizer = review_steps, upkeep_effort, optimizer
        self.settings, self.variables, self.feedback = settings, variables, feedback
        self._backoff = BackOff(settings)
        self._outcome: Outcome | None = None  # its plan is what remains to be applied
        self._first_weights: Tensor | None = None
        self._rounding: Tensor | None = None  # see `dither`
        self._cycles_to_review, self._is_upkeep, self._improves = 0, False, True
        self._lowest_loss, self._is_past_best = math.inf, False
        self._trend: Trend | None = None
        self._history: list[float] = []
        self._progress, self._unconverged = 0.0, 0

    def attach(self, bench: Bench) -> None:
        super().attach(bench)
        self._feedback = Feedback(bench.electrodes).to(bench.device)
        if self.variables == "rates":
            refuse(obstacles_to_rates(bench.electrodes))

    def plan(self, estimate: Network, rule: PlasticityRule, cycles_left: int) -> Tensor:
        descent, outcome = self._descent(estimate, rule, cycles_left), self._outcome
        self._history, self._improves = descent.history, True
        self._watch(descent)
        with count_unconverged() as unconverged:
            if outcome is None or not outcome.plan.cycles or self._is_upkeep:
                outcome = self._new_plan(descent)
            elif self._cycles_to_review <= 0 or self._backoff.alarmed or outcome.plan.cycles > cycles_left:
                outcome = self._reviewed(descent, outcome)
            amplitudes = self._follow(outcome, descent)
        self._unconverged, self._is_upkeep = unconverged.count, False
        return amplitudes

    def hold(self, estimate: Network, rule: PlasticityRule, cycles_left: int) -> Tensor:
        descent = replace(self._descent(estimate, rule, cycles_left), upkeep_price=self.upkeep_effort)
        outcome, self._history = self._outcome, descent.history
        with count_unconverged() as unconverged:
            if outcome is None or not outcome.plan.cycles or not self._is_upkeep:
                outcome = self._upkeep(descent)
            amplitudes = self._follow(outcome, descent)
        self._unconverged, self._is_upkeep = unconverged.count, True
        return amplitudes

    def work_while_held(
        self, estimate: Network, rule: PlasticityRule, cycles_left: int
    ) -> Callable[[], None] | None:
        """Under `effort=thorough`, revise the plan on the weights that this cycle is predicted to leave."""
        outcome, rates = self._outcome, self._backoff.expected
        if self.bench.effort != "thorough" or self._is_upkeep or rates is None:
            return None
        if outcome is None or not outcome.plan.cycles:
            return None
        weights, rule = advance(estimate, rule, rates)
        descent = self._descent(estimate.with_weights(weights), rule, cycles_left - 1)
        descent = replace(descent, now=descent.now + 1)

        def work() -> None:
            steps, share, segments = self.review_steps, self.settings.review_share, len(outcome.plan.lengths)
            self._outcome = descent.resized(descent(outcome.plan, steps, share), steps, share, segments)

        return work

    def observe(self, rates: Tensor) -> None:
        is_held = self._outcome is not None and self._outcome.plan.is_held
        (self._feedback if is_held else self._backoff).observe(rates)

    def forecast(self) -> Forecast | None:
        if self._outcome is None or self._is_upkeep:
            return None
        outcome = self._outcome
        return Forecast(
            outcome.plan.cycles, self._progress, outcome.works, self._improves, self._is_past_best
        )

    def diagnostics(self) -> dict[str, float]:
        outcome = self._outcome
        return {
            "control/planned_cycles": outcome.plan.cycles if outcome else 0,
            "control/planned_loss": outcome.loss if outcome else math.nan,
            "control/rate_error": self._backoff.rate_error,
            "control/strength": self._backoff.strength,
            "control/unconverged": self._unconverged,
        }

    def inner_objective(self) -> list[float]:
        return self._history

    def snapshot(self) -> dict[str, Any]:
        if self._outcome is None:
            return {}
        return {
            "outcome": self._outcome._asdict() | {"plan": self._outcome.plan._asdict()},
            "first_weights": self._first_weights,
            "rounding": self._rounding,
            "cycles_to_review": self._cycles_to_review,
            "is_upkeep": self._is_upkeep,
            "lowest_loss": self._lowest_loss,
            "trend": self._trend and asdict(self._trend),
            "backoff": self._backoff.snapshot(),
            "feedback": copy.deepcopy(dict(self._feedback.state_dict())),
        }

    def restore(self, state: dict[str, Any]) -> None:
        if not state:
            return
        device, outcome = self.bench.device, state["outcome"]
        plan = Plan(**outcome["plan"])
        plan = plan._replace(controls=plan.controls.to(device))
        self._outcome = Outcome(
            plan, outcome["loss"], outcome["works"], outcome["weights"].to(device), outcome.get("rates")
        )
        self._first_weights = state["first_weights"].to(device)
        self._rounding = None if state["rounding"] is None else state["rounding"].to(device)
        self._cycles_to_review, self._is_upkeep = state["cycles_to_review"], state["is_upkeep"]
        self._lowest_loss = state["lowest_loss"]
        self._trend = Trend(**state["trend"]) if state.get("trend") else None
        self._backoff.restore(state["backoff"])
        self._feedback.load_state_dict(state.get("feedback", {}), strict=False)

    def _descent(self, estimate: Network, rule: PlasticityRule, budget: int) -> Descent:
        belief = self.belief(estimate, rule)
        if self.variables == "rates":
            refuse(obstacles_to_rates(self.bench.electrodes, estimate))
        pace = belief.pace * (rule.cycle_seconds or USUAL_SECONDS) / USUAL_SECONDS
        horizon = self.horizon or self._size_share * self.bench.task.horizon / pace
        tuning = self.optimizer, self.step_size, self.settings
        return Descent(self.bench, belief, horizon, budget, *tuning, now=self.bench.cycles())

    def _watch(self, descent: Descent) -> None:
        """Note the score now and then, on a rig that cannot inhibit, and so can hardly undo a loss.

        A plan on draws keeps looking ahead and never runs out, so a stall ends it too.
        """
        trend, now, settings, belief = self._trend, descent.now, self.settings, descent.belief
        can_undo = self.bench.electrodes.low < 0 and not descent.is_drawn
        if can_undo or belief.observation.is_exact or not descent.is_graded:
            return
        if not trend or now >= trend.now + settings.smoothing * descent.horizon / 4:
            if (score := self.bench.criteria[0].score(belief)) is None:
                return
            self._trend = trend = trend or Trend(score, score, score, now, now, now)
            trend.update(score, now, descent.horizon, settings)
        has_stalled = descent.is_drawn and trend.has_stalled(descent.horizon, settings)
        self._is_past_best = has_stalled or trend.has_fallen(settings)

    @property
    def _size_share(self) -> float:
        """A step costs N^2, but with more synapses onto each neuron, each has less far to go."""
        return min(1, self.settings.usual_size / self.bench.task.n_neurons) ** 0.5

    def _afforded(self, count: float) -> int:
        """Scale a number of steps or segments by the network's size and the run's effort."""
        factor = self.settings.thorough if self.bench.effort == "thorough" else 1
        return math.ceil(count * factor * self._size_share)

    def _start(self, descent: Descent, cycles: float, top: float, by_rates: bool = False) -> Plan:
        """Return a plan of random controls up to `top`. Half are 0, so that the segments differ."""
        cycles, electrodes = min(math.ceil(cycles), descent.budget), self.bench.electrodes
        segments = min(self._afforded(self.segments), cycles)
        controls = self.bench.uniform(segments, electrodes.n_electrodes, low=-top, high=top).relu()
        grain = max(2, min(self.bench.stride, SETTLING)) if self._holds(descent) else 1
        plan = Plan(controls.float(), torch.ones(segments, dtype=torch.long), by_rates, grain)
        return plan.stretched(cycles)

    def _holds(self, descent: Descent) -> bool:
        """Say whether a new plan's rates are to be held by feedback."""
        is_fast = self.bench.stride > 1 and descent.belief.pace > self.settings.fast_pace
        return is_fast if self.feedback is None else self.feedback

    def _new_plan(self, descent: Descent) -> Outcome:
        """Try a plan as long as the horizon, and if need be a short one. Later, try the short one first."""
        is_first, lengths = self._outcome is None, (1.0, self.settings.short_plan)
        lengths = (self.settings.lookout, lengths[1]) if descent.is_drawn else lengths
        nothing = self._start(descent, 1, 0)._replace(lengths=torch.zeros(1, dtype=torch.long))
        present, best = replace(descent, history=[])(nothing, 0), None
        for length in lengths if is_first else reversed(lengths):
            outcome = self._from_random_starts(descent, length)
            best = outcome if best is None or descent.is_better(outcome, best) else best
            # A task that only passes or fails is not given up while it is near.
            is_near = not (descent.is_graded or descent.is_hopeless(best))
            self._improves = is_first or best.works or is_near or descent.is_better(best, present)
            if self._improves and not descent.is_hopeless(best):
                break
        assert best is not None
        return self._accepted(best, descent)

    def _from_random_starts(self, descent: Descent, length: float) -> Outcome:
        """Descend from a gentle and a strong plan of this `length`, in horizons, and refine the better."""
        settings, electrodes = self.settings, self.bench.electrodes
        # A steady stimulus may run away where the rates that feedback holds do not.
        variables = "auto" if self._holds(descent) and self.variables != "rates" else self.variables
        by_rates = plans_rates(variables, electrodes, descent.belief.network)
        # Under a high Hebbian threshold gentle stimuli only do harm, and descent from them ends in silence.
        tops = sorted({min(settings.start, electrodes.high), electrodes.high})
        starts: Iterable[Plan] = (
            self._start(descent, length * descent.horizon, top, by_rates) for top in tops
        )
        if by_rates and self._holds(descent) and (pairs := self.bench.task.pairs()):
            # Under fast plasticity a strong start ignites at once, and descent from it ends in silence too.
            gentle = next(iter(starts))
            starts = gentle, paired(gentle, pairs, settings.usable * min(descent.belief.highest_rate, 1))
        steps = self._afforded(self.steps * length**0.5)
        outcomes = (descent(start, steps, borrow=length == 1 and not start.is_held) for start in starts)
        plan = min(outcomes, key=lambda outcome: outcome.loss).plan
        finer = round(settings.search_share * steps), settings.search_share
        return descent.resized(descent(plan, *finer), *finer, self._afforded(self.segments))

    def _reviewed(self, descent: Descent, outcome: Outcome) -> Outcome:
        """Descend again from the plan in hand and resize it, unless it is sure to work and its end is far.

        The further its loss has risen above the lowest so far, the further off the minimum is, and the more
        and longer steps are taken (as in Polyak's step size).
        """
        least, segments = self.settings.review_share, self._afforded(self.segments / 2)
        recedes = descent.is_drawn and not outcome.works
        plan = outcome.plan.prolonged(round(recedes * self.settings.lookout * descent.horizon))
        plan = plan.stretched(min(plan.cycles, descent.budget)).refined(segments)
        outcome, has_time = descent(plan, 0), plan.cycles > self.settings.closing * descent.horizon
        if has_time and descent.is_sure(outcome):
            return self._accepted(outcome, descent)
        rise = 0.0 if descent.is_drawn else outcome.loss - self._lowest_loss
        share = max(least, min(rise, 1.0) ** 0.5 if rise > 0 else 0.0)
        outcome = descent(plan, round(self.review_steps * share / least), share)
        return self._accepted(descent.resized(outcome, self.review_steps, least, segments), descent)

    def _accepted(self, outcome: Outcome, descent: Descent) -> Outcome:
        """Set the next review. They come ever sooner toward the end, where errors can no longer be mended."""
        wait = min(
            (self.bench.cycles() + outcome.plan.cycles) / self.settings.reviews, outcome.plan.cycles / 3
        )
        self._cycles_to_review = math.ceil(wait / self.bench.stride) * self.bench.stride
        self._lowest_loss = min(self._lowest_loss, outcome.loss)
        return outcome

    def _upkeep(self, descent: Descent) -> Outcome:
        """Return a short rest if the task will survive twice as long a one, or else a bout of training."""
        settings = self.settings
        rest = self._start(descent, 2 * descent.horizon / settings.reviews, 0)
        if (outcome := descent(rest, 0)).works:
            return outcome._replace(plan=rest.stretched(math.ceil(rest.cycles / 2)))
        bout = self._start(descent, settings.short_plan * descent.horizon, 0)
        return descent(bout, self._afforded(self.steps * settings.search_share), settings.search_share)

    def _follow(self, outcome: Outcome, descent: Descent) -> Tensor:
        """Return the amplitudes of the plan's first cycle, and keep the rest of it."""
        plan, estimate, electrodes = outcome.plan, descent.belief.network, self.bench.electrodes
        self._outcome = outcome._replace(plan=plan.advanced())
        self._cycles_to_review -= 1
        if self._first_weights is None:
            self._first_weights = estimate.weights.clone()
        done, left = (
            float((estimate.weights - end).norm()) for end in (self._first_weights, outcome.weights)
        )
        self._progress = done / (done + left) if done else 0.0
        control = plan.controls[0].double()
        if plan.is_held and outcome.rates is not None:
            rates = outcome.rates[-len(plan.lengths)].to(control).clamp_max(descent.belief.highest_rate)
            rates = rates.minimum(self._feedback.wanted + self.settings.fastest_rise)
            amplitudes, self._rounding = dither(self._feedback(rates, estimate), self._rounding, self.bench)
            return amplitudes
        if plan.by_rates:
            return self._backoff.safe(
                amplitudes_for(control, estimate, electrodes), descent.belief, electrodes, control
            )
        amplitudes, self._rounding = dither(control, self._rounding, self.bench)
        return self._backoff.safe(amplitudes, descent.belief, electrodes)
