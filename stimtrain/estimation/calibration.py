"""What a survey shows about the rig: the gain and the offset of each electrode and each recording channel.

An error in a gain looks almost like a synapse from a neuron onto itself. Only the curvature of phi tells
the two apart, which takes nearly exact recordings. What the survey cannot settle is kept for the final test.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from stimtrain.estimation.base import Bench
from stimtrain.estimation.equations import Equations
from stimtrain.estimation.survey import Survey, fit_weights, least_squares
from stimtrain.estimation.trial_noise import NEGLIGIBLE, NUMERICAL_NOISE, TrialNoise, usable_probes
from stimtrain.model.activation import Activation

ERRORS = ("stimulation gain", "stimulation offset", "recording gain", "recording offset")
CANDIDATES = ([0], [1], [2], [3], [0, 1], [0, 2], [0, 1, 2, 3])  # sets of these errors, the simplest first
LEAST_SHARE, LEAST_EVIDENCE = 0.02, 20.0  # to be adopted, errors explain this much misfit, and gain this BIC
MOST_STEPS, LONGEST_STEP = 12, 0.5
REPEATED_PROBES = 16
LARGEST_GAIN, LARGEST_OFFSET = 0.7, 0.1  # a fit with larger errors is explaining the recordings away


class Calibration(nn.Module):
    """Neurons receive (1 + e0) f + e1 for a stimulus f, and a rate r is recorded as (1 + e2) r + e3.

    Attributes:
        errors: e [4, N], all 0 unless the survey clearly shows otherwise. Offsets are in units of r_max.
        drift: the relative change in the gain of all stimulation since the survey, as far as it is known.
        unresolved: [2, N], two cases of how much of each estimated self-synapse is an error of gain instead.
        scatter: the standard deviation of the recordings around the model, at least the stated noise.
        systematic: whether that scatter repeats with the probes, so that it is a misfit and not noise.
    """

    errors: Tensor
    drift: Tensor
    unresolved: Tensor
    scatter: Tensor
    systematic: Tensor

    def __init__(self, bench: Bench) -> None:
        super().__init__()
        n = bench.task.n_neurons
        self.register_buffer("errors", torch.zeros(len(ERRORS), n, dtype=torch.float64))
        self.register_buffer("drift", torch.zeros((), dtype=torch.float64))
        self.register_buffer("unresolved", torch.zeros(2, n, dtype=torch.float64))
        self.register_buffer("scatter", torch.tensor(bench.noise.recording, dtype=torch.float64))
        self.register_buffer("systematic", torch.tensor(False))
        self.to(bench.device)

    def forward(self, stimulation: Tensor, recorded: Tensor) -> tuple[Tensor, Tensor]:
        """Return what the neurons received and their rates, from what was sent and recorded [..., N]."""
        rates = torch.where(recorded == 0, 0, (recorded - self.errors[3]) / (1 + self.errors[2]))
        return (1 + self.drift) * ((1 + self.errors[0]) * stimulation + self.errors[1]), rates

    def noise(self, stated: TrialNoise) -> TrialNoise:
        """Return the `stated` noise, with the recording noise that the survey measured."""
        return replace(stated, recording=float(self.scatter))

    def fit(self, bench: Bench, stimulation: Tensor, recorded: Tensor) -> Survey:
        """Fit the errors to a survey's probes and recordings [probes, N], and return its weights.

        If these scatter more than was stated, a few probes are sent again to tell noise from misfit. The
        simplest set of errors that removes a misfit is adopted. Noise drowns the curvature of phi, so that
        under noise only the stimulation's offset is fitted.
        """
        activation, stated = bench.task.physics.activation, TrialNoise.of(bench)
        usable = usable_probes(stimulation, recorded, activation)
        stimulation, recorded = stimulation[usable], recorded[usable]
        self.errors.zero_()
        self.drift.zero_()
        survey = plain = fit_weights(stimulation, recorded, activation, stated)
        again = stimulation[: min(REPEATED_PROBES, len(plain.weights))]
        if not bench.electrodes.levels:
            again = 0.995 * again  # lets a rig's rounding show as the noise that it is
        answers = bench.probe(again).nan_to_num(0) if _exceeds(plain.noise.recording, stated) else None

        def misfits(fitted: Survey) -> bool:
            if answers is None or not _exceeds(fitted.noise.recording, stated):
                return False
            received, rates = self(again, answers)
            return _repeats(fitted, received, rates, activation)

        if misfit := misfits(plain):
            for chosen in CANDIDATES:
                survey = self._descend(bench, stimulation, recorded, plain, chosen, stated)
                if not (misfit := misfits(survey)):
                    break
                self.errors.zero_()
                survey = plain
        elif not plain.noise.is_exact:
            survey = self._descend(bench, stimulation, recorded, plain, [1], plain.noise)
        self.scatter.fill_(survey.noise.recording)
        self.systematic.fill_(misfit)
        self.unresolved[:] = _unresolved_self_synapses(stimulation, survey, activation)
        return survey

    def finding(self, stated: TrialNoise) -> str | None:
        """Say in plain words how the survey contradicts the model, if it does."""
        if self.systematic:
            return f"they are off by {self.scatter:.2g} in a way that repeats, and no gain explains it"
        if _exceeds(float(self.scatter), stated):
            return f"they show noise of {self.scatter:.2g} (if it is Gaussian, state it with noise.recording)"
        found = [
            f"the {name} is off by " + " to ".join(dict.fromkeys(f"{end:+.2g}" for end in errors.aminmax()))
            for name, errors in zip(ERRORS, self.errors, strict=True)
            if errors.abs().max() > 100 * NEGLIGIBLE
        ]
        return f"{' and '.join(found)}, which the estimate now allows for" if found else None

    def _descend(
        self,
        bench: Bench,
        stimulation: Tensor,
        recorded: Tensor,
        survey: Survey,
        chosen: list[int],
        noise: TrialNoise,
    ) -> Survey:
        """Take Gauss-Newton steps on the `chosen` errors for as long as the scatter falls."""
        activation, plain = bench.task.physics.activation, survey
        for _ in range(MOST_STEPS):
            received, rates = self(stimulation, recorded)
            equations = Equations.read(received, rates, activation, noise, survey.weights)
            if (step := _gauss_newton_step(received, equations, activation, chosen)) is None:
                break
            step = step / (step.abs().amax(0) / LONGEST_STEP).clamp_min(1)
            errors = self.errors
            errors[0], errors[1] = (1 + errors[0]) / (1 - step[0]) - 1, (errors[1] + step[1]) / (1 - step[0])
            errors[2:] += step[2:] * (1 + errors[2])
            if not errors[0::2].abs().max() < LARGEST_GAIN or not errors[1::2].abs().max() < LARGEST_OFFSET:
                errors.zero_()
                return plain
            scatter = survey.noise.recording
            received, rates = self(stimulation, recorded)
            survey = fit_weights(received, rates, activation, TrialNoise.of(bench))
            if not 10 * NUMERICAL_NOISE < survey.noise.recording < 0.9 * scatter:
                break
        return survey


def _exceeds(scatter: float, stated: TrialNoise) -> bool:
    """Say whether recordings with a Gaussian `scatter` are clearly noisier than `stated`."""
    return replace(stated, recording=scatter).spread > max(NEGLIGIBLE, 1.5 * stated.spread)


def _repeats(survey: Survey, stimulation: Tensor, rates: Tensor, activation: Activation) -> bool:
    """Say whether the survey's first probes, sent again, leave the same residuals as before."""
    fresh = Equations.read(stimulation, rates, activation, survey.noise, survey.weights)
    first, second = survey.equations.residuals(survey.weights)[: len(rates)], fresh.residuals(survey.weights)
    both = (first != 0) & (second != 0)
    return bool((first - second)[both].abs().median() < 0.7 * first[both].abs().median())


def _unexplained(equations: Equations, currents: Tensor) -> Tensor:
    """Return the part of `currents` [probes, N] that no weights can produce, in standard deviations."""
    equations = replace(equations, currents=currents.where(equations.precision > 0, 0))
    return equations.residuals(least_squares(equations)[0]) * equations.precision.sqrt()


def _gauss_newton_step(
    stimulation: Tensor, equations: Equations, activation: Activation, chosen: list[int]
) -> Tensor | None:
    """Return the change [4, N] in the `chosen` errors that explains the residuals, or None if none does.

    The Bayesian information criterion decides whether all neurons share the errors, or each has its own.
    """
    rates, usable = equations.rates, equations.precision > 0
    slope, n = activation.slope(rates), rates.shape[1]
    # The gain scales the total current, not the stimulus: else a gain of 0 would explain anything.
    effects = (equations.currents + stimulation, torch.ones_like(rates), rates / slope, 1 / slope)
    design = torch.stack([_unexplained(equations, effects[k]) for k in chosen], -1)
    residuals = _unexplained(equations, equations.currents)
    gram, moment = torch.einsum("pik,pil->ikl", design, design), torch.einsum("pik,pi->ik", design, residuals)
    total, freedom = float(residuals.square().sum()), int((usable.sum(0) - n).clamp_min(0).sum())
    best, most_evidence = None, LEAST_EVIDENCE
    for shared in (True, False):
        matrix, vector = gram, moment
        if shared:
            matrix, vector = matrix.sum(0, keepdim=True), vector.sum(0, keepdim=True)
        if not total or 2 * vector.numel() > freedom:
            continue
        step = torch.linalg.solve(matrix + torch.diag_embed(1 + 1e-13 * matrix.diagonal(0, 1, 2)), vector)
        left = max(1 - float((step * vector).sum()) / total, 1e-12)
        evidence = -freedom * math.log(left) - vector.numel() * math.log(freedom)
        if left < 1 - LEAST_SHARE and evidence > most_evidence:
            best, most_evidence = rates.new_zeros(len(ERRORS), n), evidence
            best[chosen] = step.T
    return best


def _unresolved_self_synapses(stimulation: Tensor, survey: Survey, activation: Activation) -> Tensor:
    """Return how much [N] of each surveyed self-synapse may be an error of gain.

    One is suspect if it lies outside the range of the neuron's other synapses, or at all if phi does not
    saturate. It may then be off by its distance from the middle of that range, as far as the curvature of
    phi leaves that open.
    """
    own, margin = survey.weights.diagonal(), 2 * survey.variance.diagonal().sqrt()
    others = survey.weights.clone().fill_diagonal_(0) * bool(activation.saturation)
    lowest, highest = others.aminmax(dim=0)
    suspect = ((own < lowest - margin) | (own > highest + margin)) & (own.abs() > NEGLIGIBLE)
    if not suspect.any():
        return torch.zeros_like(own)
    resolution = 1 / _unexplained(survey.equations, stimulation).norm(dim=0)
    return suspect * (own - (lowest + highest) / 2).clamp(-4 * resolution, 4 * resolution)
