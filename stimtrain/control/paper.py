"""The controller of Borra, Cocco and Monasson. docs/paper.md says how its description was read."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from stimtrain.control.line_search import LineSearch
from stimtrain.control.one_cycle import Candidates, OneCycle, OneCycleController, backpropagate, tissue_agrees
from stimtrain.model.belief import Belief
from stimtrain.ranges import Amount, Positive, PositiveCount, Switch, checked

STRUCTURAL_STEP_PENALTY, FUNCTIONAL_STEP_PENALTY = 30.0, 1.0
WINDOW = 10  # steps in the running average
PATIENCE, PATIENCE_PER_RESET, PATIENT_RESETS = 500, 50, 15
EARLY_COST, EARLY_GAIN = 0.7, 0.001  # above this structural cost, a cycle must gain this much


@checked("controller")
@dataclass(eq=False)
class PaperController(OneCycleController):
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

    _resets = _rejections = 0

    def choose(self, belief: Belief) -> Tensor:
        self._resets = self._rejections = 0
        cycle, electrodes = self._linearise(belief), self.bench.electrodes
        chosen = self._search(cycle, belief.rule.dt)
        change, squared_step = cycle.exact(chosen.amplitudes)
        self.fit_curvature(change - float(chosen.cost_change), squared_step)
        self.previous = chosen.amplitudes.clamp(electrodes.low, electrodes.high)
        return chosen.amplitudes

    def diagnostics(self) -> dict[str, float]:
        steps = len(self.inner_objective())
        counts = {"steps": steps, "resets": self._resets, "guard_rejections": self._rejections}
        return super().diagnostics() | {f"control/{name}": float(count) for name, count in counts.items()}

    @property
    def _is_structural(self) -> bool:
        return all(criterion.is_structural for criterion in self.bench.criteria)

    def _linearise(self, belief: Belief) -> OneCycle:
        """Return the objective dt W. A rule without a bound takes no step penalty.

        dU has its exact slope, and the curvature of the last few cycles' steps. Without that, steps overshoot
        once the network amplifies, and the ever stronger stimuli that correct them ignite it.
        """
        rule, synapses = belief.rule, max(1, int(belief.network.mask.count_nonzero()))
        factor = self.step_penalty
        if factor is None:
            factor = STRUCTURAL_STEP_PENALTY if self._is_structural else FUNCTIONAL_STEP_PENALTY
        penalty = rule.dt * factor / ((getattr(rule, "bound", math.inf) / 10) ** 2 * synapses)
        return self.linearise(belief, self.regularization, penalty, gap=self.gap, sharpness=self.sharpness)

    def _search(self, cycle: OneCycle, dt: float) -> Candidates:
        threshold = 0.0
        if self._is_structural:
            threshold = -EARLY_GAIN if cycle.cost > EARLY_COST else -self.late_gain * cycle.cost
        start, too_weak = self._start(cycle), []
        while True:
            found = self._descend(cycle, start, threshold, dt)
            if not (found.objective.isfinite() and found.cost_change < threshold):
                too_weak.append(found)
            elif self._tissue_agrees(found):
                return found
            if len(self.trace) >= self.max_steps:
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
        if self.previous is not None:
            starts.append(cycle.woken(self.previous, depth=0.0) if self.wake else self.previous)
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
            self.trace.append(values[-1] / dt)
            if not moved or len(self.trace) >= self.max_steps or self._has_levelled(values, threshold):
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
            positive = self._is_structural
        low = max(0.0, electrodes.low) if positive else electrodes.low
        draw = self.bench.rng.uniform(low, electrodes.high, electrodes.n_electrodes)
        return torch.as_tensor(draw, dtype=torch.float32, device=self.bench.device)

    def _tissue_agrees(self, planned: Candidates) -> bool:
        agrees = tissue_agrees(self.bench, planned, self.guard)
        self._rejections += not agrees
        return agrees
