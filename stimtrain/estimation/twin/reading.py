"""Turns noisy recordings into readings of each cell's input current, through the fit so far."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from stimtrain.estimation.twin.posterior import Posterior
from stimtrain.estimation.twin.potential import with_unseen
from stimtrain.estimation.twin.record import Rows
from stimtrain.estimation.twin.scatter import Scatter
from stimtrain.model.activation import Activation

OUTLIER = 4.0  # standard deviations, beyond which an error counts no more
SHARP, QUIET = 0.005, 0.01  # the softness is fitted to readings that are this precise, at this rate
ROUNDS = 4  # of denoising
RELATIVE_ERROR = 0.08  # of a predicted rate, so that the count of a whole cycle outweighs it
INHERITED = 0.8  # the share of the other cells' errors that is taken off a reading; all would add more noise
_NODES, _WEIGHTS = (torch.tensor(part) for part in np.polynomial.hermite_e.hermegauss(5))


class Linearised(NamedTuple):
    """A cell's curve, averaged over an uncertain current: statistical linearisation. All are [rows, N]."""

    rate: Tensor
    slope: Tensor
    scatter: Tensor  # the variance of the rate
    by_softness: Tensor  # the rate's derivative by the softness
    by_saturation: Tensor

    @classmethod
    def at(cls, activation: Activation, current: Tensor, variance: Tensor) -> "Linearised":
        currents = torch.addcmul(current, _NODES.to(current)[:, None, None], variance.sqrt())
        currents = currents.maximum(-15 * activation.softness)  # subnormal numbers are slow
        rates = activation(currents)
        slopes, squares = activation.slope(rates), rates.square()
        by_softness = (rates - activation.saturation * squares - currents * slopes) / activation.softness
        weights = (_WEIGHTS / _WEIGHTS.sum()).to(current)
        rate, slope, square, by_softness = (
            torch.tensordot(weights, part, 1) for part in (rates, slopes, squares, by_softness)
        )
        return cls(rate, slope.clamp_min(1e-6), (square - rate.square()).relu(), by_softness, -square)


class Reading(NamedTuple):
    """What rows of recordings say of the cells' currents. All are [rows, N], unless they say otherwise."""

    recorded: Tensor  # without bursts
    rates: Tensor  # denoised
    synaptic: Tensor  # [N, rows, 2 N + 2], the regressors of the starting weights and the multipliers
    by_curve: Tensor  # [N, rows, 2], those of the softness and the saturation
    currents: Tensor  # as recorded
    errors: Tensor  # recorded less predicted currents
    precision: Tensor  # of the recorded currents
    uncertainty: Tensor  # the variance of the predicted ones
    curve: Linearised


class Epoch(NamedTuple):
    """The potential synapses, and the share of their reach that the electrodes had, for so many `rows`."""

    rows: int
    left: Tensor
    added: Tensor
    sensitivity: Tensor
    strength: float
    hours: float  # since the start of the run
    unseen_rate: float


def synaptic_regressors(epochs: list[Epoch], rates: Tensor) -> Tensor:
    """Return what multiplies the starting weights and the multipliers at `rates`: [N, rows, 2 N + 2]."""
    inputs = torch.cat([rates, with_unseen(rates, epochs[0].unseen_rate)], 1).split(
        [epoch.rows for epoch in epochs]
    )
    factors = (torch.cat([epoch.left[:, :-2], epoch.added], 1)[:, None] for epoch in epochs)
    return torch.cat([factor * part for factor, part in zip(factors, inputs, strict=True)], 1)


class Reader:
    """Reads `rows`, with their stimulation as it arrived, taking predictions to be off by `error` more."""

    def __init__(
        self, posterior: Posterior, scatter: Scatter, rows: Rows, epochs: list[Epoch], error: float
    ) -> None:
        self._scatter, self._rows, self._epochs, self._error = scatter, rows, epochs, error
        self._activation, starts = posterior.activation(), posterior.starts
        self._weights = [starts * epoch.left + posterior.multipliers * epoch.added for epoch in epochs]
        self._given = rows.stimulation @ posterior.reach().T + posterior.constants[:, 0]
        regressors = posterior.regressors(synaptic_regressors(epochs, rows.rates), rows.stimulation)
        self._uncertainty = posterior.variance(regressors) + error**2
        self._from_bursts = torch.zeros_like(self._given)

    def read(self) -> Reading:
        """Set bursts aside, denoise the rates, and linearise each cell's curve around the result."""
        rows, uncertainty, activation = self._rows, self._uncertainty, self._activation
        guess, misfit, _ = self._denoise(torch.full_like(rows.rates, torch.nan), rows.rates)
        calm = Linearised.at(activation, self._currents(guess), uncertainty + misfit)
        recorded, self._from_bursts = self._scatter.without_bursts(
            rows, calm.rate, calm.scatter + self._noise(calm.rate)
        )
        rates, misfit, surprising = self._denoise(recorded, guess)

        # Where a silent cell was predicted and a firing one recorded, the curve is linearised at the latter.
        predicted, prior = self._currents(rates), uncertainty + misfit
        current, blur = torch.where(surprising, activation.inverse(rates.clamp_min(1e-4)), predicted), prior
        # A rough fit is too far off for one line to hold, so it is drawn again nearer to the reading.
        for _ in range(4 if self._error else 1):
            curve = Linearised.at(activation, current, blur)
            errors = (current - predicted + (recorded - curve.rate) / curve.slope).nan_to_num(0)
            bent = (curve.scatter - curve.slope**2 * blur).relu()  # what a line leaves out
            variance = (self._noise(curve.rate) + bent) / curve.slope**2
            trust = prior / (prior + variance)
            current, blur = predicted + trust * errors, (1 - trust) * prior
        inherited, its_variance = self._inherited(recorded, rates)
        errors, variance = errors - inherited, variance + its_variance
        precision = recorded.isfinite() / (variance + misfit + self._error**2)
        sigmas = errors.abs() / (1 / precision + uncertainty).sqrt()
        precision /= (sigmas / OUTLIER).clamp_min(1)  # Huber's weights

        by_curve = torch.stack([curve.by_softness.T, curve.by_saturation.T], 2) / curve.slope.T[..., None]
        # The softness needs precise readings of well known currents. Brief counts would trade it for weights.
        at_threshold = self._scatter(torch.full_like(rates, QUIET), rows.seconds).T
        by_curve[..., 0] *= (at_threshold < SHARP**2) & (uncertainty.median() < SHARP**2)
        by_curve *= not self._error
        synaptic = synaptic_regressors(self._epochs, rates)
        return Reading(
            recorded, rates, synaptic, by_curve, predicted + errors, errors, precision, uncertainty, curve
        )

    def _denoise(self, recorded: Tensor, rates: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Weigh each recording against what the other cells' `rates` predict of it, a few times over.

        The full fixed point of a noisy estimate could ignite. A count weighs by the square of its Kalman
        gain, or the other cells' rates would hold its noise, and two cells would seem to drive each other.

        Returns:
            The rates, the variance that their errors and the model's put on each current, and where a
            recording is far above its prediction. All are [rows, N].
        """
        scatter, activation = self._scatter, self._activation
        seen, recorded = recorded.isfinite(), recorded.nan_to_num(0)
        highest = 0.9 / activation.saturation.clamp_min(0.1)  # nearer to saturation, no current can be read
        rates, passed_on = rates.minimum(highest), self._weights[len(self._weights) // 2][:, :-2].square().T
        misfit, noise = scatter.current_variance().expand_as(rates), self._noise(recorded)
        for _ in range(ROUNDS):
            current, spread = self._currents(rates), (self._uncertainty + misfit).sqrt()
            low, high = activation(
                torch.stack([current - spread, current + spread]).maximum(-15 * activation.softness)
            )
            expected, variance = (low + high) / 2, (high - low).square() / 4
            prior = variance + (RELATIVE_ERROR * expected).square()
            gain = seen * prior / (prior + self._noise(expected))
            # A rate far above its prediction shows that the prediction is wrong, however sure it was.
            excess = recorded - expected - OUTLIER * (variance + noise).sqrt()
            estimate = (expected + (gain.square() * (recorded - expected)).maximum(excess)).minimum(highest)
            rates = torch.lerp(rates, estimate, 0.8)
            misfit = scatter.current_variance() + ((1 - gain) * variance) @ passed_on
        return estimate, misfit, excess > 0

    def _inherited(self, recorded: Tensor, rates: Tensor) -> tuple[Tensor, Tensor]:
        """Return the error of each current that comes from errors in the other cells' `rates`, and its noise.

        Those are the other cells' to explain. If each cell explained them too, a fit would overshoot by the
        network's loop gain, and successive fits of a strongly recurrent one would swing ever further.
        """
        weights = [INHERITED * each for each in self._weights]
        noise = self._through([each.square() for each in weights], self._noise(rates) * recorded.isfinite())
        return self._through(weights, (recorded - rates).nan_to_num(0)), noise

    def _noise(self, rates: Tensor) -> Tensor:
        return self._scatter(rates, self._rows.seconds) + self._from_bursts

    def _currents(self, rates: Tensor) -> Tensor:
        return self._through(self._weights, with_unseen(rates, self._epochs[0].unseen_rate)) + self._given

    def _through(self, weights: list[Tensor], rates: Tensor) -> Tensor:
        """Return the sums [rows, N] of `rates` [rows, N or N + 2] times each epoch's `weights`."""
        parts = zip(rates.split([epoch.rows for epoch in self._epochs]), weights, strict=True)
        return torch.cat([part @ each[:, : rates.shape[1]].T for part, each in parts])
