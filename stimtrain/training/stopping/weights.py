"""Checks the estimated weights, for what no probe can show: a target matrix, a singular value.

An error in the rig's gain looks like the same extra synapse from every neuron onto itself, and the estimate
absorbs it as it drifts. So fresh probes must bound that false self-synapse, as well as the rest of the error.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from stimtrain.estimation.equations import Equations
from stimtrain.estimation.gain_drift import GainDrift
from stimtrain.estimation.probes import graded_probes
from stimtrain.estimation.trial_noise import NEGLIGIBLE
from stimtrain.tasks.base import Task
from stimtrain.training.stopping.recorder import Recorder, left_out
from stimtrain.training.stopping.sequential import Look

PROBES, PROBES_IF_EXACT = 32, 4  # in the first stage; each further one doubles them
FIRST_STAGES, MOST_STAGES = 3, 8  # a look has one more for each earlier look that failed
NARROW = 0.03  # a wider interval of the false self-synapse says too little to recalibrate by its middle
WIDEST = 0.2  # a larger one would fail any task

Interval = tuple[float, float]


class Fit(NamedTuple):
    coefficients: Tensor
    errors: Tensor  # their standard errors


class WeightLook(Look):
    """Passes if the `tasks` tolerate every error of the estimate that fresh probes leave open.

    Attributes:
        gain_error: the share by which the rig's gain may have changed since the survey.
    """

    def __init__(self, recorder: Recorder, tasks: Sequence[Task], failures: int) -> None:
        self._recorder, self._tasks = recorder, tasks
        first = PROBES_IF_EXACT if recorder.is_exact else PROBES
        self.stages = [first * 2**stage for stage in range(min(FIRST_STAGES + failures, MOST_STAGES))]
        network = recorder.estimator.network
        # The estimator may learn from these probes, and they can only check what it believed before.
        self._weights, self._signs = network.weights.clone(), network.signs.clone()
        self._parts: list[tuple[Tensor, Tensor, Tensor]] = []
        self.gain_error = 0.0

    def extend(self, size: int) -> None:
        recorder, bench, network = self._recorder, self._recorder.bench, self._recorder.estimator.network
        sent = graded_probes(bench, size - sum(len(part[0]) for part in self._parts), network)
        readings = bench.probe(sent)
        currents, readings = (
            (network.currents(sent), readings)
            if recorder.is_calibrated
            else recorder.calibration(sent, readings)
        )
        self._parts.append((currents, readings, recorder.expected(sent)))
        currents, readings, expected = (
            torch.cat(part).to(self._weights) for part in zip(*self._parts, strict=True)
        )
        bursts = recorder.bursts(readings, expected)
        self.probes, self.left_out = size, left_out(bursts, readings)
        currents, readings, expected = currents[~bursts], readings[~bursts], expected[~bursts]
        filled = readings.where(readings.isfinite(), expected)
        equations = Equations.read(currents, filled, network.activation, recorder.noise, self._weights)
        self._rates, self._precision = equations.rates, equations.precision * readings.isfinite()
        self._currents, self._residuals = currents, equations.residuals(self._weights)
        self._slopes = network.activation.slope(self._rates)

    def passes(self, z: float) -> bool:
        if not self._precision.any():
            self.objection = "no neuron fired above the noise under the probes that check the estimate"
            return False
        # Without the drift that the calibration allows for already, since the cause of that is a guess.
        drift = float(self._recorder.calibration.drift)
        residuals = self._residuals + drift / (1 + drift) * self._currents
        self._apparent, signs = self._apparent_self_synapses(residuals, z)
        self._false = low, high = self._narrowed_by_rule(_common(signs, self._by_curvature(residuals, z)), z)
        self._believed = float((self._apparent - self._weights.diagonal()).mean())
        self._per_gain = float(self._fit(self._currents, self._rates).coefficients[0])
        self._error, self.gain_error = self._row_error(), max(-low, high) / max(self._per_gain, 1)
        if all(map(self._tolerates, (low, high) if high - low > NEGLIGIBLE else (low,))):
            return True
        self.objection = (
            f"fresh recordings show the estimate too far off to decide, by {self._error:.2g} in a row"
            if self._error > NEGLIGIBLE and not self._tolerates(self._believed)
            else f"the task is not learned if the rig's gain has changed by {low / self._per_gain:+.1%} to "
            f"{high / self._per_gain:+.1%}, which fresh recordings leave open: keep the gain steady"
        )
        return False

    def is_hopeless(self, z: float) -> bool:
        if not self._precision.any():
            return True
        return not self._tolerates(min(max(self._believed, self._false[0]), self._false[1]))

    def recalibration(self) -> tuple[float, Tensor] | None:
        """After a look that failed, return the change in gain and in the self-synapses [N] that it shows."""
        if not self._precision.any():
            return None
        (low, high), believed = self._false, self._believed
        false = (low + high) / 2 if high - low < NARROW else min(max(believed, low), high)
        doubt = min(high - low, NARROW) / (2 if self._recorder.is_exact else 4)
        gain = false / self._per_gain - float(self._recorder.calibration.drift)
        if max(abs(false - believed), abs(gain) * self._per_gain) <= doubt + NEGLIGIBLE:
            return None
        return gain, self._apparent - false - self._weights.diagonal()

    def _tolerates(self, false: float) -> bool:
        weights = self._weights.diagonal_scatter(self._apparent - false)
        return all(task.tolerates(weights, self._error) for task in self._tasks)

    def _apparent_self_synapses(self, residuals: Tensor, z: float) -> tuple[Tensor, Interval]:
        """Return the self-synapses [N], false one included, and the bounds that Dale's law sets on that.

        A true self-synapse has its neuron's sign, so the false one lies between the two types' means.
        """
        apparent, bounds = self._weights.diagonal().clone(), {1: WIDEST, -1: -WIDEST}
        for sign in bounds:
            if self._precision[:, cells := self._signs == sign].any():
                fit = self._fit(residuals, self._rates, cells=cells)
                apparent[cells] += fit.coefficients[0]
                bounds[sign] = float(apparent[cells].mean() + sign * z * fit.errors[0])
        return apparent, (min(bounds.values()), max(bounds.values()))

    def _by_curvature(self, residuals: Tensor, z: float) -> Interval:
        """A gain bends the equations as phi does, where a synapse adds a straight line.

        Noise hides whether the stimulation's gain has changed or the recording's, so both are allowed for.
        """
        activation = self._recorder.estimator.network.activation
        if activation.is_standard and not torch.as_tensor(activation.saturation).any():
            return -WIDEST, WIDEST
        of_recording = self._rates / self._slopes - self._rates @ self._weights.T
        ends = []
        for effect in (self._currents, of_recording):
            (gain, _, _), (error, _, _) = self._fit(residuals, effect, self._rates)
            straight = self._fit(effect, self._rates).coefficients[0]
            ends += [float(straight * (gain + side * z * error)) for side in (-1, 1)]
        return min(ends), max(ends)

    def _narrowed_by_rule(self, measured: Interval, z: float) -> Interval:
        """Use the estimator's `GainDrift`, if it has one and that does not contradict the probes."""
        if not isinstance(drift := getattr(self._recorder.estimator, "gain_drift", None), GainDrift):
            return measured
        false, doubt = drift(self._weights.diagonal_scatter(self._apparent), z)
        low, high = max(measured[0], false - doubt), min(measured[1], false + doubt)
        return (low, high) if low <= high else measured

    def _row_error(self) -> float:
        """Return the typical norm of a row's error, apart from the self-synapses.

        An error d in a row moves its current by d . r, so the residuals' variance beyond the noise is about
        |d|^2 times that of the rates.
        """
        usable, residuals = self._precision > 0, self._residuals.clone()
        for cells in (self._signs > 0, self._signs < 0):
            if usable[:, cells].any():
                slope = self._fit(self._residuals, self._rates, cells=cells).coefficients[0]
                residuals[:, cells] -= slope * self._rates[:, cells]
        precision = self._precision[usable]
        excess = (residuals[usable].square() * precision).mean() - 1 - 3 * math.sqrt(2 / len(precision))
        return math.sqrt(excess.clamp_min(0) / precision.mean() / self._rates.var(0).mean().clamp_min(1e-12))

    def _fit(self, target: Tensor, *regressors: Tensor, cells: Tensor | bool = True) -> Fit:
        """Regress `target` on the `regressors` and a constant, all [probes, N], over the usable equations."""
        usable = (self._precision > 0) & cells
        root = self._precision[usable].sqrt()
        design = (
            torch.stack([*(part[usable] for part in regressors), torch.ones_like(root)], 1) * root[:, None]
        )
        inverse, target = torch.linalg.pinv(design), target[usable] * root
        coefficients, freedom = inverse @ target, len(root) - design.shape[1]
        if freedom < 1:
            return Fit(coefficients, torch.full_like(coefficients, math.inf))
        misfit = ((target - design @ coefficients).square().sum() / freedom).clamp_min(1)
        return Fit(coefficients, (misfit * inverse.square().sum(1)).sqrt())


def _common(first: Interval, second: Interval) -> Interval:
    """Return what two intervals share, or if they contradict each other, the gap between them."""
    low, high = sorted((max(first[0], second[0]), min(first[1], second[1])))
    return max(low, -WIDEST), min(high, WIDEST)
