"""Tests the mean responses to a task's inputs."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from stimtrain.model.fixed_point import Solver
from stimtrain.tasks.association import Association
from stimtrain.tasks.base import Task
from stimtrain.training.stopping.recorder import Recorder, left_out
from stimtrain.training.stopping.sequential import Look

REPEATS = (8, 16, 32, 48, 64, 96)  # of each input; no more, since in living tissue they teach too
USUAL_REPEATS = 64  # in which the estimate must expect a look to pass, for one to begin
REPEATS_IF_EXACT = (1, 2, 3, 4)  # more than one only to make up for bursts and gaps
HOPE = 2.5  # standard errors by which the rest of a look might still move a mean
SAME = 0.002  # rates that differ by less are one response
_SETTLE = Solver(tolerance=1e-5, max_steps=600, strict=False)


class ResponseLook(Look):
    """Presents each of the task's `confirming_inputs` in rounds, each in a random order.

    Args:
        gain_error: the share by which the rig's gain may be off, which no number of repeats averages out.
        still_expected: says whether the estimate, with the recordings so far, leaves hope at a given z.
    """

    objection = "the estimate passes, but the recorded responses do not clear the marks by their error"

    def __init__(
        self, recorder: Recorder, task: Task, gain_error: float, still_expected: Callable[[float], bool]
    ) -> None:
        self._recorder, self._task = recorder, task
        self._gain_error, self._still_expected = gain_error, still_expected
        self.stages = REPEATS_IF_EXACT if recorder.is_exact else REPEATS
        self._inputs = task.confirming_inputs.to(recorder.bench.device)
        self._expected = recorder.expected(self._inputs)
        self._readings = self._expected.new_zeros(0, *self._expected.shape)  # [repeats, inputs, N]
        self._outputs = output_channels(task) or list(range(task.n_neurons))

    def extend(self, size: int) -> None:
        recorder, repeats = self._recorder, size - len(self._readings)
        count, rng = len(self._inputs), recorder.bench.rng
        order = torch.as_tensor([k * count + i for k in range(repeats) for i in rng.permutation(count)])
        fresh = recorder.present(self._inputs.repeat(repeats, 1)[order])[order.argsort()]
        self._readings = torch.cat([self._readings, fresh.unflatten(0, (repeats, -1))])
        rows = self._readings.flatten(0, 1)
        bursts = recorder.bursts(rows, self._expected.repeat(size, 1))
        self.probes, self.left_out = len(rows), left_out(bursts, rows[:, self._outputs])
        kept = rows.masked_fill(bursts[:, None], torch.nan).unflatten(0, (size, -1))
        self._means = kept.nanmean(0).nan_to_num(0)
        self._counts = kept[..., self._outputs].isfinite().sum(0)
        self._spread = self._spread_of(kept[..., self._outputs])
        self._ends_dark = self._recorder.is_exact or self._trend_ends_dark(kept[..., self._outputs])

    def passes(self, z: float) -> bool:
        if not (self._counts.all() and self._ends_dark):
            return False
        # The means are those of the whole look, so the estimate must also pass as the look leaves it.
        return self._clears(z * self._spread / self._counts.sqrt()) and self._still_expected(z / 2)

    def is_hopeless(self, z: float) -> bool:
        if not self._counts.all():
            self.objection = (
                "the estimate passes, but an output has only gaps or bursts under one of the inputs"
            )
            return len(self._readings) >= REPEATS[1]
        share = len(self._readings) / self.stages[-1]
        errors = self._spread / self._counts.sqrt()
        needed = errors * (z * math.sqrt(share) - HOPE * math.sqrt(1 - share))
        return not (self._clears(needed) and self._still_expected(0.0))

    def _trend_ends_dark(self, readings: Tensor) -> bool:
        """Say whether the dark outputs' trend ends below their mark, since repeats can teach them to fire."""
        if not isinstance(self._task, Association):
            return True
        early, late = (half.nanmean(0) for half in readings.chunk(2))
        is_above = late + (late - early) / 2 >= self._task.marks[1]
        return not (is_above & ~self._task.lit.to(is_above.device)).any()

    def _spread_of(self, readings: Tensor) -> Tensor:
        """Return the standard deviation [inputs, outputs] of one of `readings` [repeats, inputs, outputs].

        It is the observation's, widened if the repeats scatter more, on the whole or for one output.
        """
        means, freedom = self._means[:, self._outputs], (self._counts - 1).clamp_min(0)
        squares = (readings - means).square().nansum(0)
        stated = float((freedom * self._recorder.variance(means)).sum())
        widening = max(1.0, float(squares.sum()) / stated) if stated else 1.0
        if isinstance(self._task, Association):  # a count is noisier at its mark than below it
            means = means.maximum(self._task.pass_marks.to(means))
        return (widening * self._recorder.variance(means)).maximum(squares / freedom.clamp_min(1)).sqrt()

    def _clears(self, errors: Tensor) -> bool:
        task, means = self._task, self._means[:, self._outputs]
        errors = errors + self._gain_error * means.abs()
        if not isinstance(task, Association):
            return task.confirms(self._means, max(0.0, float(errors.max())))
        is_clear = bool((task.clearance(means) > errors).all())
        return is_clear and (bool(errors.min() < 0) or task.confirms(self._means, 0.0))


def output_channels(task: Task) -> list[int]:
    return [int(channel) for channel in task.describe().get("output_neurons", ())]


def expects_clear_responses(
    recorder: Recorder, seen: Association, weights: Tensor, z: float, repeats: int
) -> bool:
    """Say whether responses under `weights` clear their marks by `z` standard errors of the `repeats`."""
    rates = seen.responses(weights)[:, seen.outputs]
    errors = (recorder.variance(rates.maximum(seen.pass_marks.to(rates))) / repeats).sqrt()
    return bool((seen.clearance(rates) > z * errors).all())


def depends_on_order(seen: Association, weights: Tensor) -> bool:
    """Say whether a response is predicted to depend on the input before it. Probes all start from rest."""
    activation, currents = seen.physics.activation, seen.inputs.to(weights)
    rested = _SETTLE(weights, currents, activation).rates
    after = (_SETTLE(weights, currents, activation, state.expand_as(rested)).rates for state in rested)
    return any((rates - rested)[:, seen.outputs].abs().max() > SAME for rates in after)
