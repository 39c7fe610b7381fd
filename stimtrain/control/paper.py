"""The controller of Borra, Cocco and Monasson. docs/paper.md says how its description was read."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from stimtrain.control.base import Controller
from stimtrain.control.planning.line_search import LineSearch
from stimtrain.control.planning.one_cycle import (
    Candidates,
    OneCycle,
    backpropagate,
    fitted_curvature,
    linearise,
    tissue_agrees,
)
from stimtrain.model.fixed_point import count_unconverged
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule
from stimtrain.ranges import Amount, Positive, PositiveCount, Switch, checked
from stimtrain.tasks.association import Association
from stimtrain.tasks.base import Task
from stimtrain.tasks.joint import Joint
from stimtrain.tasks.structure import Structure

STRUCTURAL_STEP_PENALTY, FUNCTIONAL_STEP_PENALTY = 30.0, 1.0
WINDOW = 10  # steps in the running average
PATIENCE, PATIENCE_PER_RESET, PATIENT_RESETS = 500, 50, 15
EARLY_COST, EARLY_GAIN = 0.7, 0.001  # above this structural cost, a cycle must gain this much


@checked("controller")
@dataclass(eq=False)
class PaperController(Controller):
    """Gradient descent on  W(f) = dU / dt + gamma |dJ|^2  (Eq. 6 and 17), reset until U would fall.

    It looks no further than one cycle, so it needs over twice the cycles of `Lookahead`.

    Args:
        step_penalty: the factor on the paper's gamma = 1 / ((bound / 10)^2 c N^2). None takes 30 for
            a structural task, and 1 otherwise.
        regularization: the factor on the task's regulariser in U.
        overshoot: the paper's q, by which the descent may leave the range, as a fraction of f_max.
        late_gain: the share of a structural cost below 0.7 that a cycle must remove, or the descent is reset.
        max_steps: descent steps in a cycle, over all resets, after which the best stimulus so far is used.
        guard: the largest difference between a probed and a planned rate that passes for the same fixed
            point; None does not probe.
        wake: not in the paper. Lift the warm start's silenced neurons to their threshold, where they have
            a gradient again.
        gap: the delta r of the hinge that is descended for an association, in units of r_max. The cost that
            is logged keeps the task's own.
        sharpness: the factor on that hinge's gamma = 1 / (gap / 2)^2.
        positive_starts: draw random starts from 0 to f_max, and not from the whole range. None does as the
            paper prints: true for a structural task, and false otherwise. Once such starts ignite the
            network, descent finds nothing better than silence, under which homeostasis inflates the weights.
    """

    step_penalty: Amount | None = None
    regularization: Amount = 0.03
    overshoot: Amount = 0.0
    late_gain: Amount = 0.001
    max_steps: PositiveCount = 40
    guard: Amount | None = 0.05
    wake: Switch = True
    gap: Positive = 0.055
    sharpness: Positive = 2.0
    positive_starts: Switch | None = None

    def __post_init__(self) -> None:
        self._previous: Tensor | None = None
        self._curvature = 0.0
        self._trace: list[float] = []
        self._resets = self._rejections = self._unconverged = 0

    @torch.no_grad()
    def plan(self, estimate: Network, rule: PlasticityRule, cycles_left: int) -> Tensor:
        self._trace, self._resets, self._rejections = [], 0, 0
        with count_unconverged() as unconverged:
            cycle = self._linearise(estimate, rule)
            chosen = self._search(cycle, rule.dt)
            change, squared_step = cycle.exact(chosen.amplitudes)
        self._curvature = fitted_curvature(self._curvature, change - float(chosen.cost_change), squared_step)
        electrodes, self._unconverged = self.bench.electrodes, unconverged.count
        self._previous = chosen.amplitudes.clamp(electrodes.low, electrodes.high)
        return electrodes.limit(chosen.amplitudes.double())

    def snapshot(self) -> dict[str, Any]:
        return {"previous": self._previous, "curvature": self._curvature}

    def restore(self, state: dict[str, Any]) -> None:
        self._previous = None if state["previous"] is None else state["previous"].to(self.bench.device)
        self._curvature = state.get("curvature", 0.0)  # format 1 had none

    def diagnostics(self) -> dict[str, float]:
        counts = {"steps": len(self._trace), "resets": self._resets, "guard_rejections": self._rejections}
        figures = counts | {"unconverged": self._unconverged, "curvature": self._curvature}
        return {f"control/{name}": float(figure) for name, figure in figures.items()}

    def inner_objective(self) -> list[float]:
        return list(self._trace)

    def _linearise(self, estimate: Network, rule: PlasticityRule) -> OneCycle:
        """Return the objective dt W. A rule without a bound takes no step penalty.

        dU has its exact slope, and the curvature of the last few cycles' steps. Without that, steps overshoot
        once the network amplifies, and the ever stronger stimuli that correct them ignite it.
        """
        task = self.bench.task
        synapses = max(1, int(estimate.mask.count_nonzero()))
        factor = self.step_penalty
        if factor is None:
            factor = STRUCTURAL_STEP_PENALTY if isinstance(task, Structure) else FUNCTIONAL_STEP_PENALTY
        gamma = factor / ((getattr(rule, "bound", math.inf) / 10) ** 2 * synapses)
        bench = replace(self.bench, task=self._with_own_hinge(task))
        return linearise(bench, estimate, rule, self.regularization, rule.dt * gamma + self._curvature)

    def _with_own_hinge(self, task: Task) -> Task:
        """Return `task`, or a copy in which every association has this controller's gap and sharpness."""
        if isinstance(task, Joint):
            return Joint(self._with_own_hinge(task.new), self._with_own_hinge(task.kept))
        if isinstance(task, Association):
            task = copy.copy(task)
            task.gap, task.sharpness = self.gap, self.sharpness
        return task

    def _search(self, cycle: OneCycle, dt: float) -> Candidates:
        threshold = 0.0
        if isinstance(self.bench.task, Structure):
            threshold = -EARLY_GAIN if cycle.cost > EARLY_COST else -self.late_gain * cycle.cost
        start, too_weak = self._start(cycle), []
        while True:
            found = self._descend(cycle, start, threshold, dt)
            if not (found.objective.isfinite() and found.cost_change < threshold):
                too_weak.append(found)
            elif self._tissue_agrees(found):
                return found
            if len(self._trace) >= self.max_steps:
                break
            self._resets += 1
            start = cycle.score(self._draw()[None])[0]
        # The paper would search on for ever. Tissue cannot wait, so do the least harm.
        silence = cycle.score(torch.full_like(start.amplitudes, self.bench.electrodes.low)[None])[0]
        best = min([silence, *too_weak], key=lambda candidate: float(candidate.objective))
        return best if best is silence or self._tissue_agrees(best) else silence

    def _start(self, cycle: OneCycle) -> Candidates:
        """Return a random stimulus or the last one, whichever has the lower f . d(dU)/df."""
        starts = [self._draw()]
        if self._previous is not None:
            starts.append(cycle.woken(self._previous, depth=0.0) if self.wake else self._previous)
        scored = cycle.score(amplitudes := torch.stack(starts))
        leaf = amplitudes.clone().requires_grad_()
        with torch.enable_grad():
            backpropagate(cycle.score(leaf, scored.rates).cost_change, leaf)
        assert leaf.grad is not None
        products = (amplitudes * leaf.grad).sum(1)
        return scored[int(products.where(scored.objective.isfinite(), torch.inf).argmin())]

    def _descend(self, cycle: OneCycle, point: Candidates, threshold: float, dt: float) -> Candidates:
        electrodes, trials, values = self.bench.electrodes, point, [float(point.objective)]
        amplitudes = point.amplitudes.clone().requires_grad_()

        def closure() -> Tensor:
            backpropagate(cycle.score(amplitudes[None], point.rates).loss, amplitudes)
            return point.objective

        def score(tried: Tensor) -> Tensor:
            nonlocal trials
            trials = cycle.score(tried, point.rates)
            return trials.objective

        slack = self.overshoot * electrodes.high
        optimizer = LineSearch([amplitudes], score, electrodes.low, electrodes.high, slack)
        while True:
            moved = float(optimizer.step(closure)) < values[-1]
            point = trials.best() if moved else point
            values.append(float(point.objective))
            self._trace.append(values[-1] / dt)
            if not moved or len(self._trace) >= self.max_steps or self._has_levelled(values, threshold):
                return point

    def _has_levelled(self, values: list[float], threshold: float) -> bool:
        """Below the threshold: little more is gained. Above it: at this pace it would not be reached."""
        if len(values) <= WINDOW:
            return False
        pace, gap = (values[-1 - WINDOW] - values[-1]) / WINDOW, values[-1] - threshold
        if gap < 0:
            return pace * PATIENCE < -gap
        steps_left = PATIENCE + PATIENCE_PER_RESET * min(self._resets, PATIENT_RESETS) - len(values)
        return pace * steps_left <= gap

    def _draw(self) -> Tensor:
        electrodes, positive = self.bench.electrodes, self.positive_starts
        if positive is None:
            positive = isinstance(self.bench.task, Structure)
        low = max(0.0, electrodes.low) if positive else electrodes.low
        draw = self.bench.rng.uniform(low, electrodes.high, electrodes.n_electrodes)
        return torch.as_tensor(draw, dtype=torch.float32, device=self.bench.device)

    def _tissue_agrees(self, planned: Candidates) -> bool:
        agrees = tissue_agrees(self.bench, planned, self.guard)
        self._rejections += not agrees
        return agrees
