"""Tracks the weights by predicting each cycle's plasticity, then correcting the prediction with probes."""

import logging
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from stimtrain.errors import InputError, refuse
from stimtrain.estimation.base import Bench, Estimator, unconnected_network
from stimtrain.estimation.calibration import Calibration
from stimtrain.estimation.equations import Equations, Evidence
from stimtrain.estimation.gain_drift import GainDrift
from stimtrain.estimation.probes import contrasting_probes, informative_probes
from stimtrain.estimation.rule_fit import RuleFit
from stimtrain.estimation.synapses import Synapses
from stimtrain.estimation.trial_noise import TrialNoise
from stimtrain.memory import memory_problems
from stimtrain.model.bursts import LEAST_RISE, in_burst
from stimtrain.model.fixed_point import Solver
from stimtrain.model.plasticity import PlasticityRule, PolynomialRule, clip_signs
from stimtrain.ranges import PositiveCount, checked

log = logging.getLogger(__name__)

SURVEY_BATCH = 64
INPUTS_A_CYCLE = 4  # a task with more takes turns
LEAST_PROCESS_NOISE, LEAST_PROCESS_NOISE_IF_NOISY, MOST_PROCESS_NOISE = 1e-10, 0.3, 100.0
EXACT_RULE, PROBES_IF_EXACT = 1e-8, 2  # below this process noise, a few probes only keep watch
PREDICTED = 1e-8  # and if their rates are this near to the prediction, they have nothing to teach
DRIFT_ERRORS, DRIFT_STEP = 1.0, 0.4  # standard errors from which a drift is corrected, and the gain on it
ROUGHLY = Solver(tolerance=1e-3, max_steps=40, step=0.8, strict=False)


class TrackingEstimator(Estimator):
    """Follows each synapse with a Kalman filter, and weighs every recording by its noise.

    The rule (the paper's Eq. 2) predicts each cycle's change, and the probes' stationary equations (Eq. 9)
    correct it. The process noise, which says how wrong the rule may be, is adapted to the innovations.

    Args:
        learn_rule: also fit the rule's coefficients, starting from the assumed ones.
        probes: the most probes in a cycle, the task's inputs included.
        first_probes: for the first estimate; by default 3 a neuron, or 30 if noise is expected.
    """

    process_noise: Tensor

    @checked("estimator")
    def __init__(
        self, learn_rule: bool = False, probes: PositiveCount = 12, first_probes: PositiveCount | None = None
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
        self._stated = TrialNoise.of(bench)
        self._survey_probes = self.first_probes or (3 if self._stated.is_exact else 30) * n
        refuse(memory_problems(n, self._survey_probes))
        self.network, self.synapses = unconnected_network(bench), Synapses(n, bench.device)
        self.calibration = Calibration(bench)
        self.register_buffer("process_noise", self.network.weights.new_ones(()))
        self.gain_drift = GainDrift(n, bench.device)
        self.rule_fit: RuleFit | None = None
        if self.learn_rule:
            if not isinstance(bench.rule, PolynomialRule):
                raise InputError(f"learn_rule needs a PolynomialRule, not {type(bench.rule).__name__}")
            self.rule_fit = RuleFit(bench.rule, n).to(bench.device)
            self.rule = self.rule_fit.rule
        self._has_state = self.rule.has_state(self.network.signs)

    def survey(self) -> None:
        self.to_bench()
        bench, count = self.bench, self._survey_probes
        stimulation, recorded = contrasting_probes(bench, count), []
        for batch in stimulation.split(SURVEY_BATCH):
            recorded.append(bench.probe(batch))
            bench.progress("first probes", sum(map(len, recorded)), count)
        survey = self.calibration.fit(bench, stimulation, torch.cat(recorded))
        if finding := self.calibration.finding(self._stated):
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
            self.gain_drift.begin(self.network)

    def update(self, stimulation: Tensor, rates: Tensor) -> None:
        self.to_bench()
        noise = self.calibration.noise(self._stated)
        held = replace(noise, seconds=self.bench.clock.cycle_seconds)
        stimulation, rates = self.calibration(stimulation, rates)
        if self._bursts(stimulation[None], rates[None], held):
            rates = self.network.with_solver(ROUGHLY)(stimulation)
        elif not noise.is_exact:
            # Clipped noise makes silent neurons read high, and they are many.
            typical = self._read(stimulation[None], rates[None], held).rates[0]
            rates = torch.where(typical < noise.recording, typical, rates)
        self._predict(rates, held.variance(rates))
        probes = self._choose_probes(noise)
        probes, recorded = self.calibration(probes, self.bench.probe(probes))
        errors = self._errors(probes, recorded)
        if errors.max() > LEAST_RISE and not (bursts := self._bursts(probes, recorded, noise)).all():
            probes, recorded, errors = probes[~bursts], recorded[~bursts], errors[~bursts]
        if self.process_noise < EXACT_RULE and errors.max() < PREDICTED:
            self.synapses.keep_plausible()
        else:
            self._correct(self._read(probes, recorded, noise), noise)
        if not noise.is_exact:
            false, doubt = self.gain_drift(self.network.weights, DRIFT_ERRORS)
            if abs(false) > doubt:
                self.recalibrate(DRIFT_STEP * false, torch.full_like(rates, -false / 2))

    def rest(self, seconds: float) -> None:
        if self.synapses.signs.any():  # there is no estimate before the first survey
            self.to_bench()
            for cycles, rates in self.resting_steps(seconds):
                self._predict(rates, torch.zeros_like(rates), cycles)
        elif self._has_state:
            super().rest(seconds)

    def recalibrate(self, gain: float, self_synapses: Tensor) -> None:
        """Take the stimulation's gain to be off by `gain` more, and move the self-synapses [N] by so much.

        The filter takes a gain that drifts for self-synapses. `GainDrift` tells them apart, and so does
        the check of the weights before a task counts as learned.
        """
        self.calibration.drift += gain
        self.synapses.size.diagonal().add_(self_synapses * self.synapses.signs).clamp_(min=0)
        self._publish()

    def plausible_weights(self, count: int) -> list[Tensor]:
        weights, spread = self.network.weights, self.synapses.variance().sqrt()
        if spread.max() < 1e-5:
            return []
        draws = (torch.as_tensor(self.bench.rng.normal(size=spread.shape)).to(spread) for _ in range(count))
        return [weights + spread * draw for draw in draws]

    def restore(self, state: dict[str, Any]) -> None:
        if "synapses" not in state:
            later = {name: self.get_buffer(name) for name in ("gain_drift.by_rule", "calibration.drift")}
            super().restore(later | state)  # format 2 lacked these
            return
        # Format 1 held a dictionary for each part, and no calibration.
        synapses = {name.replace("dissent", "innovation"): part for name, part in state["synapses"].items()}
        self.synapses.load_state_dict(synapses)
        if self.rule_fit:
            self.rule_fit.load_state_dict(state["fit"])
        self.calibration.scatter.fill_(state["noise"]["recording"])
        self.process_noise.fill_(state["doubt"])
        self._publish()

    def diagnostics(self) -> dict[str, float]:
        expected_error = float(self.synapses.variance().sum().sqrt() / (self.network.weights.norm() + 1e-30))
        own = {"estimate/expected_error": expected_error, "estimate/doubt": float(self.process_noise)}
        return own | (self.rule_fit.diagnostics() if self.rule_fit else {})

    def _read(self, stimulation: Tensor, rates: Tensor, noise: TrialNoise) -> Equations:
        return Equations.read(stimulation, rates, self.network.activation, noise, self.network.weights)

    def _errors(self, stimulation: Tensor, rates: Tensor) -> Tensor:
        """Return how far the `rates` [rows, N] are from solving the estimate's stationary equations."""
        expected = self.network.activation(torch.addmm(stimulation, rates, self.network.weights.T))
        return (rates - expected).abs()

    def _bursts(self, stimulation: Tensor, rates: Tensor, noise: TrialNoise) -> Tensor:
        """Return which rows hold a burst. Another stationary state of the network is none."""
        unexplained = self._errors(stimulation, rates).mean(1) > LEAST_RISE / 2
        if not unexplained.any():
            return unexplained
        expected = self.network.with_solver(ROUGHLY)(stimulation)
        return unexplained & in_burst(rates, expected, noise.variance(expected))

    def _predict(self, rates: Tensor, variance: Tensor, cycles: float = 1.0) -> None:
        """Follow the rule for so many `cycles`, at `rates` [N] that were read with this `variance` [N]."""
        rule, before, signs = self._rule_now(), self.network.weights, self.synapses.signs
        # A rate that is misread moves the prediction by about the other neuron's rate times the error.
        misread = (rule.gain * rule.dt) ** 2 * variance[:, None] * rates.square()
        jitter = cycles * (misread + misread.T + self._stated.synaptic**2)
        alive = self.synapses.advance(rule, rates, float(self.process_noise), jitter, cycles)
        if self.rule_fit:
            self.rule_fit.advance(before, rates, self.synapses, alive, cycles)
        if self.gain_drift.is_followed:
            self.gain_drift.advance(self._rule_now(), rates, signs, cycles)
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
            random = contrasting_probes(bench, min(count, PROBES_IF_EXACT))
        else:
            variance = self.synapses.variance()
            random = informative_probes(bench, count, self.network, variance, noise.spread)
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
        least = LEAST_PROCESS_NOISE if noise.is_exact else LEAST_PROCESS_NOISE_IF_NOISY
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
