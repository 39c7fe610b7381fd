"""An association's criterion: every lit output above one mark, and every dark one below another."""

import copy
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from stimtrain.model.belief import Belief
from stimtrain.model.fixed_point import PRECISE
from stimtrain.model.rollout import roll_out
from stimtrain.tasks.criterion import Criterion, Objective, has_cell_gains, norm_headroom, probes_teach
from stimtrain.tasks.hinge import CurrentHinge
from stimtrain.tasks.responses import REPEATS, ResponseTest
from stimtrain.tasks.sequential import Recorder
from stimtrain.tasks.stability import LOOP_GAIN, loop_gains

if TYPE_CHECKING:
    from stimtrain.tasks.association import Association

PLANNED_REPEATS = 48  # of each input, in which the test should pass; a plan must outlast twice as many
STANDARD_ERRORS = 3.0  # of their mean, by which a plan must clear each mark
USUAL_REPEATS = 64  # in which the belief must expect the test to pass, for one to begin
BEYOND = 0.009  # the current by which a plan aims further still, against the errors of a fit of the cells
SQUARED_NORM = 0.39  # a lower limit slows learning, and under a higher one responses drift in use
SAME = 0.002  # rates that differ by less are one response


class Marks(Criterion["Association"]):
    """The network must also be stable: by its singular values, or if those do not show, by its loop gains."""

    has_binary_inputs = True
    tolerated_rise = 0.025

    def __init__(self, task: "Association") -> None:
        super().__init__(task)
        self.groups, self.input_channels = self.batch, task.input_channels
        self.lit_outputs = torch.tensor(self.outputs)[task.lit.any(0)].tolist()

    def loss(self, belief: Belief) -> Objective:
        task, marks = self.seen(belief), self._planned_marks(belief)
        parts = task.inputs, task.lit, self.outputs, task.physics.activation
        if has_cell_gains(belief):
            return CurrentHinge(
                *parts, marks=marks, beyond=BEYOND, squared_norm=SQUARED_NORM + norm_headroom(belief)
            )
        return task.objective() if belief.observation.is_exact else CurrentHinge(*parts, marks=marks)

    def clears(self, belief: Belief, weights: Tensor) -> bool:
        task = self.seen(belief)
        rates = task.responses(weights)
        if not (self._clearance(rates, self._planned_marks(belief)) > 0).all():
            return False
        if has_cell_gains(belief):
            return bool(loop_gains(weights, rates, task.physics.activation).max() < LOOP_GAIN)
        return task.assess(weights).learned

    def test_probes(self, belief: Belief) -> tuple[Tensor, float]:
        if not probes_teach(belief):
            return super().test_probes(belief)
        return self.seen(belief).inputs, 2 * PLANNED_REPEATS * self.probing.cycles

    def cost(self, belief: Belief, gap: float | None = None, sharpness: float | None = None) -> Objective:
        task = copy.copy(self.seen(belief))
        task.gap = task.gap if gap is None else gap
        task.sharpness = task.sharpness if sharpness is None else sharpness
        return task.cost

    def passes(self, belief: Belief, weights: Tensor, task: "Association | None" = None) -> bool:
        task = task or self.seen(belief)
        if has_cell_gains(belief):
            return task.confirms(task.responses(weights), 0.0)
        return task.is_learned(weights)

    def doubt(self, belief: Belief, z: float) -> str | None:
        network = belief.network
        is_clear = self.expects(belief, network.weights, z, USUAL_REPEATS)
        if is_clear and z and len(self.test_probes(belief)[0]):
            # In the middle of a plan, nothing guards the responses against what the test itself teaches.
            probes = self.inputs.repeat(max(1, round(USUAL_REPEATS * self.probing.cycles)), 1)
            tested = roll_out(network.with_solver(PRECISE), belief.rule, probes.to(network.weights))
            is_clear = self.expects(belief, tested, z, USUAL_REPEATS)
        if not is_clear:
            return "the estimate passes, but by less than recordings could confirm"
        if self.rests_on_estimate(belief) and (doubt := super().doubt(belief, z)):
            return doubt
        if self._depends_on_order(belief):
            return "a response is predicted to depend on the input before it"
        return None

    def expects(self, belief: Belief, weights: Tensor, z: float, repeats: int) -> bool:
        """Say whether responses under `weights` clear their marks by `z` standard errors of the `repeats`."""
        rates = self.seen(belief).responses(weights)
        errors = (self.variance(belief, self.at_least_marks(rates[:, self.outputs])) / repeats).sqrt()
        return bool((self._clearance(rates, self.task.marks) > z * errors).all())

    def rests_on_estimate(self, belief: Belief) -> bool:
        return not has_cell_gains(belief)

    def test(self, recorder: Recorder, gain_error: float) -> "MarksTest":
        return MarksTest(self, recorder, gain_error)

    def confirms(self, means: Tensor, errors: Tensor) -> bool:
        is_clear = bool((self._clearance(means, self.task.marks) > errors).all())
        return is_clear and (bool(errors.min() < 0) or self.task.confirms(means, 0.0))

    def figures(self, rates: Tensor) -> dict[str, float]:
        return self.task.contrast(rates)

    def at_least_marks(self, rates: Tensor) -> Tensor:
        """Raise the outputs' `rates` [pairs, outputs] to their marks, where a count is noisier than below."""
        return rates.maximum(torch.where(self.task.lit, *self.task.marks).to(rates))

    def _planned_marks(self, belief: Belief) -> tuple[float, float]:
        """Return the marks, moved apart by what the test's noise will need."""
        lit, dark = self.task.marks
        variance = self.variance(belief, belief.network.weights.new_tensor([lit, dark]))
        lit_margin, dark_margin = (STANDARD_ERRORS * (variance / PLANNED_REPEATS).sqrt()).tolist()
        return lit + lit_margin, max(dark - dark_margin, dark / 2)

    def _clearance(self, rates: Tensor, marks: tuple[float, float]) -> Tensor:
        """Return how far [pairs, outputs] the `rates` [pairs, N] are on the right side of the `marks`."""
        rates = rates[:, self.outputs]
        return torch.where(self.task.lit.to(rates.device), rates - marks[0], marks[1] - rates)

    def _depends_on_order(self, belief: Belief) -> bool:
        """Say whether a response is predicted to depend on the input before it. Probes start from rest."""
        task, weights = self.seen(belief), belief.network.weights
        activation, currents = task.physics.activation, task.inputs.to(weights)
        rested = PRECISE(weights, currents, activation).rates
        after = (PRECISE(weights, currents, activation, state.expand_as(rested)).rates for state in rested)
        return any((rates - rested)[:, self.outputs].abs().max() > SAME for rates in after)


class MarksTest(ResponseTest):
    """The means are those of the whole test, whose repeats can teach. So its end must pass as well."""

    _criterion: Marks

    def passes(self, z: float) -> bool:
        return super().passes(z) and self._trend_ends_dark() and self._is_still_expected(z / 2)

    def is_hopeless(self, z: float) -> bool:
        return super().is_hopeless(z) or (bool(self._counts.all()) and not self._is_still_expected(0.0))

    def _noisiest(self, means: Tensor) -> Tensor:
        return self._criterion.at_least_marks(means)

    def _is_still_expected(self, z: float) -> bool:
        return self._criterion.expects(self._belief, self._belief.network.weights, z, REPEATS[-1])

    def _trend_ends_dark(self) -> bool:
        if self._belief.observation.is_exact:
            return True
        task, (early, late) = self._criterion.task, (half.nanmean(0) for half in self._kept.chunk(2))
        is_above = late + (late - early) / 2 >= task.marks[1]
        return not (is_above & ~task.lit.to(is_above.device)).any()
