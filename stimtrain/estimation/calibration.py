"""The gain and the offset of each electrode and each recording channel, and the drift of the gain.

An error in a gain looks almost like a synapse from a neuron onto itself. Three things tell them apart: a true
synapse has its neuron's sign, keeps to the rule, and does not bend the equations as phi does.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from stimtrain.estimation.bench import Bench
from stimtrain.estimation.equations import (
    NUMERICAL_NOISE,
    Equations,
    Survey,
    TrialNoise,
    fit_robustly,
    fit_weights,
    regress,
)
from stimtrain.model.network import Network
from stimtrain.model.observation import NEGLIGIBLE

ERRORS = ("stimulation gain", "stimulation offset", "recording gain", "recording offset")
CANDIDATES = ([0], [1], [2], [3], [0, 1], [0, 2], [0, 1, 2, 3])  # sets of these errors, the simplest first
LEAST_SHARE, LEAST_EVIDENCE = 0.02, 20.0  # to be adopted, errors explain this much misfit, and gain this BIC
MOST_STEPS, LONGEST_STEP = 12, 0.5
REPEATED_PROBES = 16
LARGEST_GAIN, LARGEST_OFFSET = 0.7, 0.1  # a fit with larger errors is explaining the recordings away
SMALL_NETWORK = 200  # in a larger one, a few probes show the gain by the curvature of phi
MOST_SCATTER = 0.006  # of the weights around the rule's; a rule that is further off vouches for no synapse


class Calibration(nn.Module):
    """Neurons receive (1 + e0) f + e1 for a stimulus f, and a rate r is recorded as (1 + e2) r + e3.

    Attributes:
        errors: e [4, N], all 0 unless the survey clearly shows otherwise. Offsets are in units of r_max.
        drift: the relative change in the gain of all stimulation since the survey, as far as it is known.
        unresolved: [N], how much of each estimated self-synapse may be an error of gain instead.
        scatter: the standard deviation of the recordings around the model, at least the stated noise.
        systematic: whether that scatter repeats with the probes, so that it is a misfit and not noise.
        by_rule: [N, N], the first survey's weights as the rule alone would have changed them since, which no
            later error of gain reaches. NaN unless the estimator follows them.
    """

    def __init__(self, bench: Bench) -> None:
        super().__init__()
        n, self._bench, self.stated = bench.task.n_neurons, bench, TrialNoise.of(bench)
        self.errors: Tensor = nn.Buffer(torch.zeros(len(ERRORS), n, dtype=torch.float64))
        self.drift: Tensor = nn.Buffer(self.errors.new_zeros(()))
        self.unresolved: Tensor = nn.Buffer(self.errors.new_zeros(n))
        self.scatter: Tensor = nn.Buffer(torch.tensor(bench.noise.recording, dtype=torch.float64))
        self.systematic: Tensor = nn.Buffer(torch.tensor(False))
        self.by_rule: Tensor = nn.Buffer(self.drift.new_full(2 * (n if n <= SMALL_NETWORK else 1,), math.nan))
        self.to(bench.device)

    def forward(self, stimulation: Tensor) -> Tensor:
        """Return what arrives of the `stimulation` [..., N] that is sent."""
        return (1 + self.drift) * ((1 + self.errors[0]) * stimulation + self.errors[1])

    def rates(self, recorded: Tensor) -> Tensor:
        """Return the rates [..., N] behind what was `recorded`."""
        return torch.where(recorded == 0, 0, (recorded - self.errors[3]) / (1 + self.errors[2]))

    @property
    def noise(self) -> TrialNoise:
        """The stated noise of a probe, with the recording noise that the survey measured."""
        return replace(self.stated, recording=float(self.scatter))

    def fit(self, stimulation: Tensor, recorded: Tensor) -> Survey:
        """Fit the errors to a survey's probes and recordings [probes, N], and return its weights.

        If these scatter more than was stated, a few probes are sent again to tell noise from misfit. The
        simplest set of errors that removes a misfit is adopted. Noise drowns the curvature of phi, so that
        under noise only the stimulation's offset is fitted.
        """
        bench, stated = self._bench, self.stated
        kept, plain = fit_robustly(stimulation, recorded, bench.task.physics.activation, stated)
        stimulation, recorded, survey = stimulation[kept], recorded[kept], plain
        self.errors.zero_()
        self.drift.zero_()
        # Sending a little less lets a rig's rounding show as the noise that it is.
        share = 1 if bench.electrodes.levels else 0.995
        again = share * stimulation[: min(REPEATED_PROBES, len(plain.weights))]
        answers = bench.probe(again).nan_to_num(0) if plain.noise.exceeds(stated) else None
        if misfit := answers is not None and self._repeats(plain, again, answers):
            for chosen in CANDIDATES:
                survey = self._descend(stimulation, recorded, plain, chosen, stated)
                if not (misfit := survey.noise.exceeds(stated) and self._repeats(survey, again, answers)):
                    break
                self.errors.zero_()
                survey = plain
        elif not plain.noise.total.is_exact:
            survey = self._descend(stimulation, recorded, plain, [1], plain.noise)
        self.scatter.fill_(survey.noise.recording)
        self.systematic.fill_(misfit)
        self.unresolved = self._unresolved(stimulation, survey)
        return survey

    def finding(self) -> str | None:
        """Say in plain words how the survey contradicts the model, if it does."""
        if self.systematic:
            return f"they are off by {self.scatter:.2g} in a way that repeats, and no gain explains it"
        if self.noise.exceeds(self.stated):
            return f"they show noise of {self.scatter:.2g} (if it is Gaussian, state it with noise.recording)"
        found = [
            f"the {name} is off by " + " to ".join(dict.fromkeys(f"{end:+.2g}" for end in errors.aminmax()))
            for name, errors in zip(ERRORS, self.errors, strict=True)
            if errors.abs().max() > 100 * NEGLIGIBLE
        ]
        return f"{' and '.join(found)}, which the estimate now allows for" if found else None

    def follow(self, surveyed: Network) -> None:
        """Start `by_rule`, if the tissue is dense. In a sparse one, signs give a false self-synapse away."""
        is_dense = min(surveyed.mask.mean(), 1.5 * surveyed.mask.diagonal().mean()) > 0.5
        if is_dense and 2 < surveyed.n_neurons <= SMALL_NETWORK:
            self.by_rule = surveyed.weights.clone()

    @property
    def is_following(self) -> bool:
        return bool(self.by_rule[0, 0].isfinite())

    def false_self_synapse(self, weights: Tensor, z: float) -> tuple[float, float]:
        """Return how far the self-synapses have left `by_rule`, and a margin of `z` standard errors."""
        if not self.is_following:
            return 0.0, math.inf
        departure, is_own = weights - self.by_rule, torch.eye(len(weights)).to(weights)
        # A rule that is off moves large synapses more than small ones, and self-synapses may be the largest.
        fit = regress(departure, [is_own, self.by_rule], torch.ones_like(weights))
        left, false = fit.residuals.view_as(weights), float(fit.coefficients[0])
        if (scatter := float(max(left.std(correction=3), left.diagonal().std()))) > MOST_SCATTER:
            return 0.0, math.inf
        explained = float(departure.diagonal().mean()) - false
        return false, math.hypot(z * scatter * float(fit.errors[0]), scatter / 2, explained / 2)

    def _read(self, stimulation: Tensor, recorded: Tensor, noise: TrialNoise, weights: Tensor) -> Equations:
        activation = self._bench.task.physics.activation
        return Equations.read(self(stimulation), self.rates(recorded), activation, noise, weights)

    def _repeats(self, survey: Survey, stimulation: Tensor, recorded: Tensor) -> bool:
        """Say whether the survey's first probes, sent again, leave the same residuals as before."""
        first = survey.equations.residuals(survey.weights)[: len(recorded)]
        second = self._read(stimulation, recorded, survey.noise, survey.weights).residuals(survey.weights)
        both = (first != 0) & (second != 0)
        return bool((first - second)[both].abs().median() < 0.7 * first[both].abs().median())

    def _descend(
        self, stimulation: Tensor, recorded: Tensor, plain: Survey, chosen: list[int], noise: TrialNoise
    ) -> Survey:
        """Take Gauss-Newton steps on the `chosen` errors for as long as the scatter falls."""
        activation, survey, errors = self._bench.task.physics.activation, plain, self.errors
        for _ in range(MOST_STEPS):
            equations = self._read(stimulation, recorded, noise, survey.weights)
            rates, slope = equations.rates, activation.slope(equations.rates)
            # The gain scales the total current, not the stimulus: else a gain of 0 would explain anything.
            total = equations.currents + self(stimulation)
            effects = (total, torch.ones_like(rates), rates / slope, 1 / slope)
            if (change := _gauss_newton_step(equations, [effects[k] for k in chosen])) is None:
                break
            step = torch.zeros_like(errors)
            step[chosen] = change / (change.abs().amax(0) / LONGEST_STEP).clamp_min(1)
            errors[0], errors[1] = (1 + errors[0]) / (1 - step[0]) - 1, (errors[1] + step[1]) / (1 - step[0])
            errors[2:] += step[2:] * (1 + errors[2])
            if not errors[0::2].abs().max() < LARGEST_GAIN or not errors[1::2].abs().max() < LARGEST_OFFSET:
                errors.zero_()
                return plain
            scatter = survey.noise.recording
            survey = fit_weights(self(stimulation), self.rates(recorded), activation, self.stated)
            if not 10 * NUMERICAL_NOISE < survey.noise.recording < 0.9 * scatter:
                break
        return survey

    def _unresolved(self, stimulation: Tensor, survey: Survey) -> Tensor:
        """Return how much [N] of each surveyed self-synapse may be an error of gain.

        One is suspect if it lies outside the range of the neuron's other synapses, or at all if phi does not
        saturate. It may then be off by its distance from the middle of that range, as far as the curvature of
        phi leaves that open.
        """
        own, margin = survey.weights.diagonal(), 2 * survey.variance.diagonal().sqrt()
        saturates = bool(torch.as_tensor(self._bench.task.physics.activation.saturation).any())
        others = survey.weights.clone().fill_diagonal_(0) * saturates
        lowest, highest = others.aminmax(dim=0)
        suspect = ((own < lowest - margin) | (own > highest + margin)) & (own.abs() > NEGLIGIBLE)
        if not suspect.any():
            return torch.zeros_like(own)
        resolution = 1 / _unexplained(survey.equations, stimulation).norm(dim=0)
        return suspect * (own - (lowest + highest) / 2).clamp(-4 * resolution, 4 * resolution)


def _unexplained(equations: Equations, currents: Tensor) -> Tensor:
    """Return the part of `currents` [probes, N] that no weights can produce, in standard deviations."""
    equations = replace(equations, currents=currents.where(equations.precision > 0, 0))
    return equations.residuals(equations.solve()[0]) * equations.precision.sqrt()


def _gauss_newton_step(equations: Equations, effects: list[Tensor]) -> Tensor | None:
    """Return the errors [effects, N or 1] whose `effects` [probes, N] explain the residuals, if any do.

    The Bayesian information criterion decides whether all neurons share the errors, or each has its own.
    """
    design = torch.stack([_unexplained(equations, effect) for effect in effects], -1)
    residuals, freedom = _unexplained(equations, equations.currents), equations.degrees_of_freedom
    gram, moment = torch.einsum("pik,pil->ikl", design, design), torch.einsum("pik,pi->ik", design, residuals)
    total, best, most_evidence = float(residuals.square().sum()), None, LEAST_EVIDENCE
    for matrix, vector in ((gram.sum(0, keepdim=True), moment.sum(0, keepdim=True)), (gram, moment)):
        if not total or 2 * vector.numel() > freedom:
            continue
        step = torch.linalg.solve(matrix + torch.diag_embed(1 + 1e-13 * matrix.diagonal(0, 1, 2)), vector)
        left = max(1 - float((step * vector).sum()) / total, 1e-12)
        evidence = -freedom * math.log(left) - vector.numel() * math.log(freedom)
        if left < 1 - LEAST_SHARE and evidence > most_evidence:
            best, most_evidence = step.T, evidence
    return best
