"""Tracks the weights by predicting each cycle's plasticity, then correcting the prediction with probes."""

import logging
from dataclasses import replace

import torch
from torch import Tensor, nn

from stimtrain.errors import InputError, refuse
from stimtrain.estimation import probes
from stimtrain.estimation.base import Estimator, unconnected_network
from stimtrain.estimation.bench import Bench
from stimtrain.estimation.equations import (
    LEAST_OUTLIER,
    OUTLIER_FACTOR,
    Equations,
    TrialNoise,
    outliers,
    rate_errors,
)
from stimtrain.estimation.rule_fit import RuleFit, polynomial
from stimtrain.estimation.synapses import Evidence, Synapses
from stimtrain.memory import memory_problems
from stimtrain.model.bursts import LEAST_RISE, in_burst
from stimtrain.model.fixed_point import PRECISE, ROUGH
from stimtrain.model.plasticity import PlasticityRule, clip_signs
from stimtrain.ranges import PositiveCount, Switch, checked

log = logging.getLogger(__name__)

SURVEY_BATCH = 64
INPUTS_A_CYCLE = 4  # a task with more takes turns
LEAST_PROCESS_NOISE, LEAST_PROCESS_NOISE_IF_NOISY, MOST_PROCESS_NOISE = 1e-10, 0.3, 100.0
EXACT_RULE, PROBES_IF_EXACT = 1e-8, 2  # below this process noise, a few probes only keep watch
PREDICTED = 1e-8  # and if their rates are this near to the prediction, they have nothing to teach
DRIFT_ERRORS, DRIFT_STEP = 1.0, 0.4  # standard errors from which a drift is corrected, and the gain on it


class TrackingEstimator(Estimator):
    """Follows each synapse with a Kalman filter, and weighs every recording by its noise.

    The rule (the paper's Eq. 2) predicts each cycle's change, and the probes' stationary equations (Eq. 9)
    correct it. The process noise, which says how wrong the rule may be, is adapted to the innovations.

    Args:
        learn_rule: also fit the rule's coefficients, starting from the assumed ones.
        probes: the most probes in a cycle, the task's inputs included.
        first_probes: for the first estimate; by default 3 a neuron, or 30 if noise is expected.
    """

    @checked("estimator")
    def __init__(
        self,
        learn_rule: Switch = False,
        probes: PositiveCount = 12,
        first_probes: PositiveCount | None = None,
    ) -> None:
        super().__init__()
        self.learn_rule, self.probes, self.first_probes = learn_rule, probes, first_probes

    def attach(self, bench: Bench) -> None:
        super().attach(bench)
        n = bench.task.n_neurons
        if self.first_probes is not None and self.first_probes <= n:
            raise InputError(
                f"estimator.first_probes={self.first_probes} cannot determine {n} neurons' weights"
            )
        self._survey_probes = self.first_probes or (3 if self.calibration.stated.total.is_exact else 30) * n
        refuse(memory_problems(n, self._survey_probes))
        self.network, self.synapses = unconnected_network(bench), Synapses(n, bench.device)
        self.process_noise: Tensor = nn.Buffer(self.network.weights.new_ones(()))
        self.rule_fit: RuleFit | None = None
        if self.learn_rule:
            self.rule_fit = RuleFit(polynomial(bench.rule), n).to(bench.device)
            self.rule = self.rule_fit.rule
        self._has_state = self.rule.has_state(self.network.signs)

    def survey(self) -> None:
        self.to_bench()
        bench, count = self.bench, self._survey_probes
        stimulation, recorded = probes.contrasting(bench, count), []
        for batch in stimulation.split(SURVEY_BATCH):
            recorded.append(bench.probe(batch))
            bench.progress("first probes", sum(map(len, recorded)), count)
        survey = self.calibration.fit(stimulation, torch.cat(recorded))
        if finding := self.calibration.finding():
            log.warning(
                "The recordings contradict the model: %s. For tissue that departs from the model, or for "
                "spike counts, use estimator=twin.",
                finding,
            )
        elif bench.observation.counting:
            log.warning("Spike counts are too noisy to track single synapses well: use estimator=twin.")
        is_first = not (self.synapses.signs.any() or bench.resumed)
        self.synapses.begin(survey.weights, survey.variance)
        self.process_noise.fill_(1)
        if self.rule_fit:
            self.rule_fit.sensitivity.zero_()
        self._publish()
        if is_first:
            self.calibration.follow(self.network)

    def calibrate(self, stimulation: Tensor, recorded: Tensor) -> None:
        """The survey has done so already."""

    def update(self, stimulation: Tensor, rates: Tensor) -> None:
        self.to_bench()
        calibration, noise = self.calibration, self.calibration.noise
        self._follow_cycle(calibration(stimulation), calibration.rates(rates), noise)
        recorded = calibration.rates(self.bench.probe(sent := self._choose_probes(noise)))
        sent = calibration(sent)
        errors = self._errors(sent, recorded)
        kept = ~outliers(errors) & ~self._bursts(sent, recorded, noise)
        kept |= ~kept.any()  # then it is the estimate that is wrong
        if self.process_noise < EXACT_RULE and errors[kept].max() < PREDICTED:
            self.synapses.keep_plausible()
        else:
            self._correct(self._read(sent[kept], recorded[kept], noise), noise)
        if not noise.total.is_exact:  # the filter takes a gain that drifts for self-synapses
            false, margin = calibration.false_self_synapse(self.network.weights, DRIFT_ERRORS)
            if abs(false) > margin:
                self.recalibrate(DRIFT_STEP * false, torch.full_like(rates, -false / 2))

    def rest(self, seconds: float) -> None:
        if self.synapses.signs.any():  # there is no estimate before the first survey
            self.to_bench()
            for blank, cycles in zip(*self._pause(seconds), strict=True):
                self._predict(self.network.with_solver(PRECISE)(blank), torch.zeros_like(blank), cycles)
        elif self._has_state:
            super().rest(seconds)

    def recalibrate(self, gain: float, self_synapses: Tensor) -> None:
        self.calibration.drift += gain
        self.synapses.size.diagonal().add_(self_synapses * self.synapses.signs).clamp_(min=0)
        self._publish()

    def plausible_weights(self, count: int) -> list[Tensor]:
        weights, spread = self.network.weights, self.synapses.variance().sqrt()
        if spread.max() < 1e-5:
            return []
        draws = (torch.as_tensor(self.bench.rng.normal(size=spread.shape)).to(spread) for _ in range(count))
        return [weights + spread * draw for draw in draws]

    def diagnostics(self) -> dict[str, float]:
        expected_error = float(self.synapses.variance().sum().sqrt() / (self.network.weights.norm() + 1e-30))
        own = {"estimate/expected_error": expected_error, "estimate/process_noise": float(self.process_noise)}
        return own | (self.rule_fit.diagnostics() if self.rule_fit else {})

    def _read(self, stimulation: Tensor, rates: Tensor, noise: TrialNoise) -> Equations:
        return Equations.read(stimulation, rates, self.network.activation, noise, self.network.weights)

    def _errors(self, stimulation: Tensor, rates: Tensor) -> Tensor:
        return rate_errors(stimulation, rates, self.network.activation, self.network.weights)

    def _bursts(self, stimulation: Tensor, rates: Tensor, noise: TrialNoise) -> Tensor:
        """Return which rows hold a burst. Another stationary state of the network is none."""
        unexplained = self._errors(stimulation, rates).mean(1) > LEAST_RISE / 2
        if not unexplained.any():
            return unexplained
        expected = self.network.with_solver(ROUGH)(stimulation)
        return unexplained & in_burst(rates, expected, noise.variance(expected))

    def _follow_cycle(self, stimulation: Tensor, rates: Tensor, noise: TrialNoise) -> None:
        """Follow the rule at the recorded `rates` [N], or at the predicted if those are not sound."""
        noise = replace(noise, seconds=self.bench.clock.cycle_seconds)
        cycle = stimulation[None], rates[None]
        is_wild = outliers(self._errors(*cycle).T, LEAST_OUTLIER + OUTLIER_FACTOR * noise.spread).any()
        if is_wild or self._bursts(*cycle, noise):
            rates = self.network.with_solver(ROUGH)(stimulation)
        elif not noise.total.is_exact:  # clipped noise makes silent neurons read high, and they are many
            typical = self._read(*cycle, noise).rates[0]
            rates = torch.where(typical < noise.recording, typical, rates)
        self._predict(rates, noise.variance(rates))

    def _predict(self, rates: Tensor, variance: Tensor, cycles: float = 1.0) -> None:
        """Follow the rule for so many `cycles`, at `rates` [N] that were read with this `variance` [N]."""
        calibration, before, signs = self.calibration, self.network.weights, self.synapses.signs
        rule = self._rule_now()
        # A rate that is misread moves the prediction by about the other neuron's rate times the error.
        misread = (rule.gain * rule.dt) ** 2 * variance[:, None] * rates.square()
        jitter = cycles * (misread + misread.T + calibration.stated.synaptic**2)
        alive = self.synapses.advance(rule, rates, float(self.process_noise), jitter, cycles)
        if self.rule_fit:
            self.rule_fit.advance(before, rates, self.synapses, alive, cycles)
        if calibration.is_following:
            pace = torch.full_like(before, cycles)
            calibration.by_rule = self._rule_now().step(calibration.by_rule, rates, signs, pace)
        if self._has_state:
            self.rule.advance(before, rates, signs, self.network.mask)
        self._publish()

    def _rule_now(self) -> PlasticityRule:
        """Return the rule to predict with, which may write its state without harm."""
        return self.rule.fork() if self._has_state else self.rule

    def _choose_probes(self, noise: TrialNoise) -> Tensor:
        bench = self.bench
        inputs = bench.task.probed_inputs
        turn = bench.rng.permutation(len(inputs))[: min(INPUTS_A_CYCLE, self.probes // 2)]
        count = self.probes - len(turn)
        if self.process_noise < EXACT_RULE:
            random = probes.contrasting(bench, min(count, PROBES_IF_EXACT))
        else:
            variance = self.synapses.variance()
            random = probes.informative(bench, self.network, count, variance, noise.spread)
        return torch.cat([inputs[turn].to(random), random])

    def _correct(self, equations: Equations, noise: TrialNoise) -> None:
        synapses, weights = self.synapses, self.network.weights
        evidence = Evidence(equations, weights, synapses.variance())
        if self.rule_fit:
            moved = clip_signs(weights + self.rule_fit.correct(evidence), synapses.signs)
            synapses.size += (moved - weights) * synapses.signs
            weights = synapses.weights()
            evidence = Evidence(equations, weights, synapses.variance())
        if self._adapt_process_noise(evidence.innovation_ratio(), noise):
            evidence = Evidence(equations, weights, synapses.variance())
        if self.rule_fit:
            self.rule_fit.absorb(evidence)
        offset, variance = evidence.readings()
        synapses.correct(weights + offset, variance, evidence.misfit())
        self._publish()

    def _adapt_process_noise(self, ratio: float, noise: TrialNoise) -> bool:
        """Move the process noise toward what the innovations show, and say if the beliefs were rescaled."""
        far, before = not 0.2 < ratio < 5, float(self.process_noise)
        least = LEAST_PROCESS_NOISE if noise.total.is_exact else LEAST_PROCESS_NOISE_IF_NOISY
        after = min(max(before * (ratio if far else ratio**0.3), least), MOST_PROCESS_NOISE)
        self.process_noise.fill_(after)
        if not far or after == before:
            return False
        self.synapses.rescale(after / before)
        if self.rule_fit:
            self.rule_fit.information /= max(after / before, 1)
        return True

    def _publish(self) -> None:
        network, synapses = self.network, self.synapses
        network.weights, network.mask = synapses.weights(), synapses.existence() * synapses.pace
        network.signs = synapses.signs.clone()
