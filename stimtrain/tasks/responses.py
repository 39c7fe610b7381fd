"""Tests the mean responses to a task's inputs."""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from stimtrain.model.fixed_point import ROUGH
from stimtrain.tasks.sequential import Recorder, SequentialTest, bursts, left_out, standard_errors_with_runs

if TYPE_CHECKING:
    from stimtrain.tasks.criterion import Criterion

REPEATS = (8, 16, 32, 48, 64, 96)  # of each input; no more, since in living tissue they teach too
REPEATS_IF_EXACT = (1, 2, 3, 4)  # more than one only to make up for bursts and gaps
HOPE = 2.5  # standard errors by which the rest of a test might still move a mean


class ResponseTest(SequentialTest):
    """Presents each of the criterion's `confirming_inputs` in rounds, each in a random order.

    Args:
        gain_error: the share by which the rig's gain may be off, which no number of repeats averages out.
    """

    objection = "the estimate passes, but the recorded responses do not clear the marks by their error"

    def __init__(self, criterion: "Criterion[Any]", recorder: Recorder, gain_error: float) -> None:
        self._criterion, self._recorder, self._gain_error = criterion, recorder, gain_error
        self._belief = belief = recorder.belief()
        self.stages = REPEATS_IF_EXACT if belief.observation.is_exact else REPEATS
        self._inputs = criterion.confirming_inputs.to(belief.network.weights)
        self._expected = belief.network.with_solver(ROUGH)(self._inputs)
        self._readings = self._expected.new_zeros(0, *self._expected.shape)  # [repeats, inputs, N]
        # A task that has no `confirms` of its own is assessed on the responses of all cells.
        named = criterion.outputs if len(criterion.task.confirming_inputs) else []
        self._outputs = named or list(range(belief.network.n_neurons))

    def extend(self, size: int) -> None:
        count, repeats, rng = len(self._inputs), size - len(self._readings), self._recorder.rng
        order = torch.as_tensor([k * count + i for k in range(repeats) for i in rng.permutation(count)])
        fresh = self._recorder.present(self._inputs.repeat(repeats, 1)[order])[order.argsort()]
        self._readings = torch.cat([self._readings, fresh.unflatten(0, (repeats, -1))])
        self._belief = self._recorder.belief()
        rows, expected = self._readings.flatten(0, 1), self._expected.repeat(size, 1)
        is_burst = bursts(rows, expected, self._variance(expected))
        self.probes, self.left_out = len(rows), left_out(is_burst, rows[:, self._outputs])
        kept = rows.masked_fill(is_burst[:, None], torch.nan).unflatten(0, (size, -1))
        self._means, self._kept = kept.nanmean(0).nan_to_num(0), kept[..., self._outputs]
        self._counts = self._kept.isfinite().sum(0)

    def passes(self, z: float) -> bool:
        deviations = (self._kept - self._means[:, self._outputs]).numpy(force=True)
        return bool(self._counts.all()) and self._clears(standard_errors_with_runs(z, deviations))

    def is_hopeless(self, z: float) -> bool:
        if not self._counts.all():
            self.objection = (
                "the estimate passes, but an output has only gaps or bursts under one of the inputs"
            )
            return len(self._readings) >= REPEATS[1]
        share = len(self._readings) / self.stages[-1]
        return not self._clears(z * math.sqrt(share) - HOPE * math.sqrt(1 - share))

    def _clears(self, z: float) -> bool:
        """Say whether the means pass by `z` standard errors.

        A reading's variance is the observation's, widened if the repeats scatter more, on the whole or for
        one output.
        """
        means, freedom = self._means[:, self._outputs], (self._counts - 1).clamp_min(0)
        squares = (self._kept - means).square().nansum(0)
        stated = float((freedom * self._variance(means)).sum())
        widening = max(1.0, float(squares.sum()) / stated) if stated else 1.0
        variance = (widening * self._variance(self._noisiest(means))).maximum(squares / freedom.clamp_min(1))
        errors = z * (variance / self._counts).sqrt() + self._gain_error * means.abs()
        return self._criterion.confirms(self._means, errors)

    def _noisiest(self, means: Tensor) -> Tensor:
        """Return the rates [inputs, outputs] whose noise must be allowed for."""
        return means

    def _variance(self, rates: Tensor) -> Tensor:
        return self._criterion.variance(self._belief, rates)
