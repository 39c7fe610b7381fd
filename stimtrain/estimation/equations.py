"""Recordings as linear equations on the weights (the paper's Eq. 9), and their weighted least squares."""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from stimtrain.errors import TissueError
from stimtrain.estimation.bench import Bench
from stimtrain.model.activation import Activation
from stimtrain.model.bursts import in_burst
from stimtrain.model.observation import NEGLIGIBLE, Observation
from stimtrain.tissue.base import Noise

NUMERICAL_NOISE = 1e-10  # what is left of a recording's error when there is no noise
TYPICAL_RATE = 0.1
QUIETEST = 1e-5  # below this rate phi^-1 is useless even without noise
CLEAR = 3.0  # standard deviations above 0, from which the clipping of a recording no longer biases it
PRIOR_SPREAD = 0.1  # of a weight that the probes say nothing about
EVEN = 20.0  # rows whose equations differ in precision by less than this share one unweighted solve
OUTLIER_FACTOR = 8.0  # on the usual error
LEAST_OUTLIER = 0.05  # a smaller error of a rate may be the estimate's own, which probes must be able to show
MOST_OUTLIERS = 5  # in a survey; more are noise


class SilentTissue(TissueError):
    """No reading of a survey gives an equation."""


@dataclass(frozen=True)
class TrialNoise(Noise):
    """A rig's noise in trials that last `seconds`, on which the variance of a spike count depends."""

    seconds: float = 0.5
    max_hertz: float = 200.0

    @classmethod
    def of(cls, bench: Bench) -> "TrialNoise":
        """Return the stated noise of a probe."""
        return cls(**asdict(bench.noise), seconds=bench.clock.probe_seconds, max_hertz=bench.clock.max_hertz)

    def variance(self, rates: Tensor) -> Tensor:
        """Return the variance that recording adds to each of `rates`."""
        return self.observation(self.max_hertz)(rates, self.seconds).clamp_min(NUMERICAL_NOISE**2)

    @cached_property
    def spread(self) -> float:
        """The standard deviation that recording adds to a typical rate."""
        return math.sqrt(self.variance(torch.tensor(TYPICAL_RATE, dtype=torch.float64)))

    @cached_property
    def total(self) -> Observation:
        """How the rates that a stimulus should evoke become readings, its own noise included."""
        return Observation(math.hypot(self.recording, self.stimulation), self.counting, self.max_hertz)

    def exceeds(self, stated: "TrialNoise") -> bool:
        """Say whether these recordings are clearly noisier than `stated`."""
        return self.spread > max(NEGLIGIBLE, 1.5 * stated.spread)


@dataclass(frozen=True)
class Equations:
    """phi^-1(r_i) - f_i = sum_j J_ij r_j, for each probe and postsynaptic neuron."""

    rates: Tensor  # [probes, N]
    currents: Tensor  # [probes, N], the left-hand sides
    precision: Tensor  # [probes, N], 1 / their variance; 0 where the neuron was too quiet to tell

    @classmethod
    def read(
        cls, stimulation: Tensor, rates: Tensor, activation: Activation, noise: TrialNoise, weights: Tensor
    ) -> "Equations":
        """Turn probes and their `rates` [probes, N] into equations, given the best `weights` so far.

        The rates that they predict stand in for the recorded ones wherever the two agree within the noise.
        Otherwise a neuron's noise would be on both sides of its equation, and read as a synapse onto itself.
        """
        expected = activation(rates @ weights.T + stimulation)
        spread = noise.variance(expected).sqrt()
        scatter = (spread**2 + noise.stimulation**2).sqrt()
        typical = torch.where((rates - expected).abs() < 4 * scatter, expected, rates)
        is_clear = typical > (CLEAR * spread).clamp_min(QUIETEST)
        usable = is_clear & (rates > 0) & (activation.saturation * rates < 1)
        variance = (spread / activation.slope(typical)) ** 2 + noise.stimulation**2
        variance += scatter**2 @ weights.square().T
        currents = torch.where(usable, activation.inverse(rates) - stimulation, 0)
        return cls(typical, currents, torch.where(usable, 1 / variance, 0))

    def residuals(self, weights: Tensor) -> Tensor:
        """Return the recorded currents [probes, N] less those that `weights` predict; 0 where unusable."""
        return (self.currents - self.rates @ weights.T) * (self.precision > 0)

    @property
    def degrees_of_freedom(self) -> int:
        return int(((self.precision > 0).sum(0) - self.rates.shape[1]).clamp_min(0).sum())

    def solve(self) -> tuple[Tensor, Tensor]:
        """Return the weights [N, N] that best solve the equations, and the variance of each."""
        rates, currents, precision = self.rates, self.currents, self.precision
        weights, variance = rates.new_empty(2, rates.shape[1], rates.shape[1])
        even = precision.amin(0) * EVEN > precision.amax(0)
        if even.any():
            noise = (1 / precision[:, even]).mean(0)
            scale = noise.mean().rsqrt()
            weights[even], shared = _ridge(scale * rates, scale * currents[:, even])
            variance[even] = shared * (noise / noise.mean())[:, None]
        for row in (~even).nonzero().flatten():
            scale = precision[:, row, None].sqrt()
            weights[row], variance[row] = _ridge(scale * rates, scale * currents[:, row, None])
        return weights, variance


def _ridge(design: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Solve by QR, since shared electrodes make the normal equations too ill-conditioned."""
    n = design.shape[1]
    prior = torch.eye(n, n + targets.shape[1]).to(design) / PRIOR_SPREAD
    triangle = torch.linalg.qr(torch.cat([torch.cat([design, targets], 1), prior]), mode="r").R[:n]
    inverse = torch.linalg.solve_triangular(triangle[:, :n], torch.eye(n).to(design), upper=True)
    return (inverse @ triangle[:, n:]).T, inverse.square().sum(1)


def rate_errors(stimulation: Tensor, rates: Tensor, activation: Activation, weights: Tensor) -> Tensor:
    """Return how far each of the `rates` [rows, N] is from what its stimulus and the other cells give it."""
    return (rates - activation(torch.addmm(stimulation, rates, weights.T))).abs()


def outliers(errors: Tensor, least: float = LEAST_OUTLIER) -> Tensor:
    """Return which rows of `errors` [rows, ...] hold one that is far beyond those of the usual row."""
    worst = errors.amax(1)
    return worst > (OUTLIER_FACTOR * worst.median()).clamp_min(least)


class Survey(NamedTuple):
    """Weights that were fitted to many probes, with no prior knowledge."""

    weights: Tensor  # [N, N], of any sign
    variance: Tensor  # [N, N]
    noise: TrialNoise  # as expected, with the recording noise raised if the residuals show more
    equations: Equations


def fit_weights(stimulation: Tensor, rates: Tensor, activation: Activation, noise: TrialNoise) -> Survey:
    """Fit probes and their `rates` [probes, N], repeatedly, since weighing the equations takes a guess."""
    weights = rates.new_zeros(rates.shape[1], rates.shape[1])
    for _ in range(3):
        equations = Equations.read(stimulation, rates, activation, noise, weights)
        if not equations.precision.any():
            raise SilentTissue("no neuron fired above the noise under any probe, so nothing can be inferred")
        weights, variance = equations.solve()
        squares = float((equations.residuals(weights).square() * equations.precision).sum())
        if (excess := squares / (equations.degrees_of_freedom or math.inf)) > 1.2:
            noise = replace(noise, recording=(noise.recording**2 + (excess - 1) * noise.spread**2) ** 0.5)
    return Survey(weights, variance, noise, equations)


def fit_robustly(
    stimulation: Tensor, rates: Tensor, activation: Activation, noise: TrialNoise
) -> tuple[Tensor, Survey]:
    """Return which probes [probes] have no gap, no burst and no wild reading, and the fit to those."""
    alone = activation(stimulation)
    usual = (rates - alone).nanmedian(0).values  # how far each cell is from the rate of its stimulus alone
    scatter = 3 * (rates - alone - usual).abs().nanmedian(0).values  # two standard deviations
    kept = rates.isfinite().all(1) & ~in_burst(rates, alone + usual, scatter.square().expand_as(rates))
    survey = fit_weights(stimulation[kept], rates[kept], activation, noise)
    for _ in range(MOST_OUTLIERS):
        errors = rate_errors(stimulation, rates, activation, survey.weights).where(kept[:, None], 0)
        if not (survey.noise.exceeds(noise) or outliers(errors).any()):
            break
        # A wild reading draws the fit toward itself, so it is judged by a fit without it.
        others = kept.index_fill(0, worst := errors.amax(1).argmax(), False)
        refit = fit_weights(stimulation[others], rates[others], activation, noise)
        errors = rate_errors(stimulation, rates, activation, refit.weights).where(kept[:, None], 0)
        if not outliers(errors, NEGLIGIBLE)[worst]:
            break
        kept, survey = others, refit
    return kept, survey


class Regression(NamedTuple):
    coefficients: Tensor
    errors: Tensor  # their standard errors, if the precision is right
    residuals: Tensor  # in standard deviations


def regress(target: Tensor, regressors: list[Tensor], precision: Tensor) -> Regression:
    """Regress `target` on the `regressors` and a constant, all of one shape, weighted by `precision`."""
    usable = precision > 0
    root = precision[usable].sqrt()
    design = torch.stack([*(part[usable] for part in regressors), torch.ones_like(root)], 1) * root[:, None]
    inverse, target = torch.linalg.pinv(design), target[usable] * root
    return Regression(inverse @ target, inverse.norm(dim=1), target - design @ (inverse @ target))
