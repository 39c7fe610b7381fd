"""Checks the estimated weights, for what no response can show: a target matrix, a singular value.

An error in the rig's gain looks like the same extra synapse from every neuron onto itself, and the estimate
absorbs it as it drifts. So fresh probes must bound that false self-synapse, as well as the rest of the error.
"""

import math

import torch
from torch import Tensor

from stimtrain.estimation import probes
from stimtrain.estimation.base import Estimator
from stimtrain.estimation.equations import Equations, outliers, rate_errors, regress
from stimtrain.model.fixed_point import ROUGH
from stimtrain.model.observation import NEGLIGIBLE
from stimtrain.tasks.criterion import Criterion
from stimtrain.tasks.sequential import Risk, SequentialTest, bursts, left_out

PROBES, PROBES_IF_EXACT = 32, 4  # in the first stage; each further one doubles them
FIRST_STAGES, MOST_STAGES = 3, 8  # a test has one more for each earlier test that failed
NARROW = 0.03  # a wider interval of the false self-synapse says too little to recalibrate by its middle
WIDEST = 0.2  # a larger one would fail any task

Interval = tuple[float, float]


class WeightTest(SequentialTest):
    """Passes if the `criteria` tolerate every error of the estimate that fresh probes leave open.

    If it fails, it tells the estimator what it found of the gain.

    Attributes:
        gain_error: the share by which the rig's gain may have changed since the survey.
    """

    def __init__(self, estimator: Estimator, criteria: list[Criterion], failures: int) -> None:
        self._estimator, self._criteria, self._calibration = estimator, criteria, estimator.calibration
        # The estimator may learn from these probes, and they can only check what it believed before.
        self._belief = belief = estimator.belief()
        self._weights, self._signs = belief.network.weights.clone(), belief.network.signs.clone()
        first = PROBES_IF_EXACT if belief.observation.is_exact else PROBES
        self.stages = [first * 2**stage for stage in range(min(FIRST_STAGES + failures, MOST_STAGES))]
        self._recorded = self._weights.new_zeros(3, 0, len(self._signs))  # currents, readings and predictions
        self.gain_error = 0.0

    def __call__(self, risk: Risk) -> bool:
        if not (has_passed := super().__call__(risk)) and self._precision.any():
            self._recalibrate()
        return has_passed

    def extend(self, size: int) -> None:
        bench, calibration, network = self._estimator.bench, self._calibration, self._belief.network
        sent = probes.graded(bench, network, size - self._recorded.shape[1])
        readings = calibration.rates(bench.probe(sent))
        fresh = [network.currents(calibration(sent)), readings, network.with_solver(ROUGH)(sent)]
        currents, readings, expected = self._recorded = torch.cat([self._recorded, torch.stack(fresh)], 1)
        is_burst = bursts(readings, expected, self._belief.observation(expected, bench.clock.probe_seconds))
        self.probes, self.left_out = size, left_out(is_burst, readings)
        filled = readings.where(readings.isfinite(), expected)
        is_wild = outliers(rate_errors(currents, filled, network.activation, self._weights))
        kept = ~is_burst & ~(is_wild & (is_wild.sum() == 1))  # several would be the estimate's fault
        self._currents = currents[kept]
        equations = Equations.read(
            self._currents, filled[kept], network.activation, calibration.noise, self._weights
        )
        self._rates, self._precision = equations.rates, equations.precision * readings[kept].isfinite()
        self._residuals = equations.residuals(self._weights)

    def passes(self, z: float) -> bool:
        if not self._precision.any():
            self.objection = "no neuron fired above the noise under the probes that check the estimate"
            return False
        # Without the drift that the calibration allows for already, since the cause of that is a guess.
        drift = float(self._calibration.drift)
        residuals = self._residuals + drift / (1 + drift) * self._currents
        self._apparent, by_sign = self._apparent_self_synapses(residuals, z)
        # What two intervals share, or if they contradict each other, the gap between them.
        _, low, high, _ = sorted([*by_sign, *self._by_curvature(residuals, z)])
        self._false = low, high = self._narrowed_by_rule(max(low, -WIDEST), min(high, WIDEST), z)
        self._believed = float((self._apparent - self._weights.diagonal()).mean())
        self._per_gain = self._slope(self._currents, self._rates)[0]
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
        return not (self._precision.any() and self._tolerates(self._likeliest))

    @property
    def _likeliest(self) -> float:
        """The false self-synapse that the estimate has, or the nearest one that the probes leave open."""
        return min(max(self._believed, self._false[0]), self._false[1])

    def _recalibrate(self) -> None:
        low, high = self._false
        false = (low + high) / 2 if high - low < NARROW else self._likeliest
        margin = min(high - low, NARROW) / (2 if self._belief.observation.is_exact else 4)
        gain = false / self._per_gain - float(self._calibration.drift)
        if max(abs(false - self._believed), abs(gain) * self._per_gain) > margin + NEGLIGIBLE:
            self._estimator.recalibrate(gain, self._apparent - false - self._weights.diagonal())

    def _tolerates(self, false: float) -> bool:
        weights = self._weights.diagonal_scatter(self._apparent - false)
        return all(each.seen(self._belief).tolerates(weights, self._error) for each in self._criteria)

    def _apparent_self_synapses(self, residuals: Tensor, z: float) -> tuple[Tensor, list[float]]:
        """Return the self-synapses [N], false one included, and the bounds that Dale's law sets on that.

        A true self-synapse has its neuron's sign, so the false one lies between the two types' means.
        """
        apparent, bounds = self._weights.diagonal().clone(), {1: WIDEST, -1: -WIDEST}
        for sign in bounds:
            if self._precision[:, cells := self._signs == sign].any():
                missed, error = self._slope(residuals, self._rates, cells=cells)
                apparent[cells] += missed
                bounds[sign] = float(apparent[cells].mean()) + sign * z * error
        return apparent, list(bounds.values())

    def _by_curvature(self, residuals: Tensor, z: float) -> Interval:
        """A gain bends the equations as phi does, where a synapse adds a straight line.

        Noise hides whether the stimulation's gain has changed or the recording's, so both are allowed for.
        """
        activation, rates, ends = self._belief.network.activation, self._rates, []
        if activation.is_standard and not torch.as_tensor(activation.saturation).any():
            return -WIDEST, WIDEST
        for effect in (self._currents, rates / activation.slope(rates) - rates @ self._weights.T):
            gain, error = self._slope(residuals, effect, rates)
            ends += [self._slope(effect, rates)[0] * (gain + side * z * error) for side in (-1, 1)]
        return min(ends), max(ends)

    def _narrowed_by_rule(self, low: float, high: float, z: float) -> Interval:
        """Use what the rule predicts of the self-synapses, unless that contradicts the probes."""
        false, margin = self._calibration.false_self_synapse(
            self._weights.diagonal_scatter(self._apparent), z
        )
        narrowed = max(low, false - margin), min(high, false + margin)
        return narrowed if narrowed[0] <= narrowed[1] else (low, high)

    def _row_error(self) -> float:
        """Return the typical norm of a row's error, apart from the self-synapses.

        An error d in a row moves its current by d . r, so the residuals' variance beyond the noise is about
        |d|^2 times that of the rates.
        """
        usable, residuals = self._precision > 0, self._residuals.clone()
        for cells in (self._signs > 0, self._signs < 0):
            if usable[:, cells].any():
                residuals[:, cells] -= (
                    self._slope(residuals, self._rates, cells=cells)[0] * self._rates[:, cells]
                )
        precision = self._precision[usable]
        excess = (residuals[usable].square() * precision).mean() - 1 - 3 * math.sqrt(2 / len(precision))
        return math.sqrt(excess.clamp_min(0) / precision.mean() / self._rates.var(0).mean().clamp_min(1e-12))

    def _slope(self, target: Tensor, *regressors: Tensor, cells: Tensor | bool = True) -> tuple[float, float]:
        """Return the first regressor's coefficient in some `cells`, and its standard error."""
        fit = regress(target, list(regressors), self._precision * cells)
        freedom = len(fit.residuals) - len(fit.coefficients)
        misfit = max(1, float(fit.residuals.square().sum()) / freedom) if freedom > 0 else math.inf
        return float(fit.coefficients[0]), math.sqrt(misfit) * float(fit.errors[0])
