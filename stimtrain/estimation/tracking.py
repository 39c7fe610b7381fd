"""Tracks the weights by predicting each cycle's plasticity, then correcting the prediction with probes."""

import logging
import math
from typing import Any

import torch
from torch import Tensor

from stimtrain.errors import InputError, refuse
from stimtrain.estimation.base import Bench, Estimator, unconnected_network
from stimtrain.estimation.calibration import NEGLIGIBLE, Calibration
from stimtrain.estimation.equations import Equations, Evidence
from stimtrain.estimation.probes import contrasting_probes, informative_probes
from stimtrain.estimation.rule_fit import RuleFit
from stimtrain.estimation.synapses import Synapses
from stimtrain.memory import memory_problems
from stimtrain.model.plasticity import PolynomialRule, clip_signs
from stimtrain.tissue.noise import Noise

log = logging.getLogger(__name__)

SURVEY_BATCH = 64
INPUTS_A_CYCLE = 4  # a task with more takes turns
LEAST_PROCESS_NOISE, LEAST_PROCESS_NOISE_IF_NOISY, MOST_PROCESS_NOISE = 1e-10, 0.3, 100.0
EXACT_RULE, PROBES_IF_EXACT = 1e-8, 2  # below this process noise, a few probes only keep watch
PREDICTED = 1e-8  # and if their rates are this near to the prediction, they have nothing to teach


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

    def __init__(self, learn_rule: bool = False, probes: int = 12, first_probes: int | None = None) -> None:
        super().__init__()
        counts = {"probes": probes, "first_probes": 1 if first_probes is None else first_probes}
        refuse(
            [
                f"estimator.{name} must be a whole number of at least 1, got {value!r}"
                for name, value in counts.items()
                if not (isinstance(value, int) and value >= 1)
            ]
        )
        self.learn_rule, self.probes, self.first_probes = learn_rule, probes, first_probes

    def attach(self, bench: Bench) -> None:
        super().attach(bench)
        n = bench.task.n_neurons
        if self.first_probes is not None and self.first_probes <= n:
            raise InputError(
                f"estimator.first_probes={self.first_probes} cannot determine {n} neurons' weights"
            )
        self._survey_probes = self.first_probes or (30 if _is_noisy(bench.noise) else 3) * n
        refuse(memory_problems(n, self._survey_probes))
        self.network, self.synapses = unconnected_network(bench), Synapses(n, bench.device)
        self.calibration = Calibration(bench)
        self.register_buffer("process_noise", self.network.weights.new_ones(()))
        self.rule_fit: RuleFit | None = None
        if self.learn_rule:
            if not isinstance(bench.rule, PolynomialRule):
                raise InputError(f"learn_rule needs a PolynomialRule, not {type(bench.rule).__name__}")
            self.rule_fit = RuleFit(bench.rule, n).to(bench.device)
            self.rule = self.rule_fit.rule

    def survey(self) -> None:
        self.to_bench()
        bench, count = self.bench, self._survey_probes
        stimulation, recorded = contrasting_probes(bench, count), []
        for batch in stimulation.split(SURVEY_BATCH):
            recorded.append(bench.probe(batch))
            bench.progress("first probes", sum(map(len, recorded)), count)
        survey = self.calibration.fit(bench, stimulation, torch.cat(recorded))
        if finding := self.calibration.finding(bench.noise):
            log.warning(
                "The recordings contradict the model: %s. For tissue that departs from the model, or for "
                "spike counts, use estimator=twin.",
                finding,
            )
        self.synapses.begin(survey.weights, survey.variance)
        self.process_noise.fill_(1)
        if self.rule_fit:
            self.rule_fit.sensitivity.zero_()
        self._publish()

    def update(self, stimulation: Tensor, rates: Tensor) -> None:
        self.to_bench()
        noise = self.calibration.noise(self.bench.noise)
        stimulation, rates = self.calibration(stimulation, rates)
        if _is_noisy(noise):
            # Clipped noise makes silent neurons read high, and they are many.
            typical = self._read(stimulation[None], rates[None], noise).rates[0]
            rates = torch.where(typical < noise.recording, typical, rates)
        self._predict(rates, noise)
        probes = self._choose_probes(noise)
        probes, recorded = self.calibration(probes, self.bench.probe(probes))
        if self.process_noise < EXACT_RULE and self._largest_error(probes, recorded) < PREDICTED:
            self.synapses.keep_plausible()
        else:
            self._correct(self._read(probes, recorded, noise), noise)

    def rest(self, seconds: float) -> None:
        if self.synapses.signs.any():  # there is no estimate before the first survey
            self.to_bench()
            for cycles, rates in self.resting_steps(seconds):
                self._predict(rates, Noise(synaptic=self.bench.noise.synaptic), cycles)

    def plausible_weights(self, count: int) -> list[Tensor]:
        weights, spread = self.network.weights, self.synapses.variance().sqrt()
        if spread.max() < 1e-5:
            return []
        draws = (torch.as_tensor(self.bench.rng.normal(size=spread.shape)).to(spread) for _ in range(count))
        return [weights + spread * draw for draw in draws]

    def restore(self, state: dict[str, Any]) -> None:
        if "synapses" not in state:
            super().restore(state)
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

    def _read(self, stimulation: Tensor, rates: Tensor, noise: Noise) -> Equations:
        return Equations.read(stimulation, rates, self.network.activation, noise, self.network.weights)

    def _largest_error(self, stimulation: Tensor, rates: Tensor) -> float:
        expected = self.network.activation(torch.addmm(stimulation, rates, self.network.weights.T))
        return float((rates - expected).abs().max())

    def _predict(self, rates: Tensor, noise: Noise, cycles: float = 1.0) -> None:
        rule, before = self.rule, self.network.weights
        # A rate that is misread moves the prediction by about the other neuron's rate times the error.
        misread = (rule.gain * rule.dt * noise.recording) ** 2 * (rates[:, None].square() + rates.square())
        jitter = cycles * (misread + noise.synaptic**2)
        alive = self.synapses.advance(rule, rates, float(self.process_noise), jitter, cycles)
        if self.rule_fit:
            self.rule_fit.advance(before, rates, self.synapses, alive, cycles)
        self._publish()

    def _choose_probes(self, noise: Noise) -> Tensor:
        bench = self.bench
        inputs = bench.task.probed_inputs
        turn = bench.rng.permutation(len(inputs))[: min(INPUTS_A_CYCLE, self.probes // 2)]
        count = self.probes - len(turn)
        if self.process_noise < EXACT_RULE:
            random = contrasting_probes(bench, min(count, PROBES_IF_EXACT))
        else:
            variance = self.synapses.variance()
            random = informative_probes(bench, count, self.network, variance, noise.recording)
        return torch.cat([inputs[turn].to(random), random])

    def _correct(self, equations: Equations, noise: Noise) -> None:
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

    def _adapt_process_noise(self, ratio: float, noise: Noise) -> bool:
        """Move the process noise toward what the innovations show, and say if the beliefs were rescaled."""
        far, before = not 0.2 < ratio < 5, float(self.process_noise)
        least = LEAST_PROCESS_NOISE_IF_NOISY if _is_noisy(noise) else LEAST_PROCESS_NOISE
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


def _is_noisy(noise: Noise) -> bool:
    return math.hypot(noise.recording, noise.stimulation) > NEGLIGIBLE
