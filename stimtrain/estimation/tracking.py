"""Tracks the weights by predicting each cycle's plasticity, then correcting the prediction with probes."""

import logging
import math
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from stimtrain.errors import InputError, refuse
from stimtrain.estimation.base import Bench, Estimator
from stimtrain.estimation.equations import Equations, Evidence
from stimtrain.estimation.probes import contrasting_probes, informative_probes
from stimtrain.estimation.rule_fit import RuleFit
from stimtrain.estimation.survey import fit_weights
from stimtrain.estimation.synapses import Synapses
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PolynomialRule, clip_signs
from stimtrain.tissue.noise import Noise

log = logging.getLogger(__name__)

SURVEY_BATCH = 100
INPUTS_A_CYCLE = 4  # a task with more takes turns
NOISY = 1e-6  # recordings with more noise than this are not treated as exact
LEAST_DOUBT, LEAST_DOUBT_IF_NOISY, MOST_DOUBT = 1e-10, 0.3, 100.0
SURE, PROBES_WHEN_SURE = 1e-8, 2  # below this doubt the rule explains everything, and probes only keep watch
FORESEEN = 1e-8  # and if their rates are this near to the prediction, they have nothing to teach


class TrackingEstimator(Estimator):
    """Keeps a belief about each synapse, and weighs every recording by its noise.

    How far the rule is trusted, the `doubt`, is itself fitted to the errors of its predictions.

    Args:
        learn_rule: also fit the rule's coefficients, starting from the assumed ones.
        probes: the most probes in a cycle, the task's inputs included.
        first_probes: for the first estimate; by default 3 a neuron, or 30 if noise is expected.
    """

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
        self._synapses = Synapses(n, bench.device)
        self._noise, self._doubt = bench.noise, 1.0
        self._fit: RuleFit | None = None
        if self.learn_rule:
            if not isinstance(bench.rule, PolynomialRule):
                raise InputError(f"learn_rule needs a PolynomialRule, not {type(bench.rule).__name__}")
            self._fit = RuleFit(bench.rule, n).to(bench.device)
            self.rule = self._fit.rule

    def survey(self) -> None:
        bench = self.bench
        count = self.first_probes or (30 if _is_noisy(bench.noise) else 3) * bench.task.n_neurons
        stimulation, recorded = contrasting_probes(bench, count), []
        for batch in stimulation.split(SURVEY_BATCH):
            recorded.append(bench.probe(batch))
            bench.progress("first probes", sum(map(len, recorded)), count)
        survey = fit_weights(stimulation, torch.cat(recorded), bench.task.physics.activation, bench.noise)
        self._noise = survey.noise
        if survey.noise.recording > max(NOISY, 1.5 * bench.noise.recording):
            log.warning(
                "The recordings show noise of %.2g; say so with noise.recording.", survey.noise.recording
            )
        self._synapses.begin(survey.weights, survey.variance)
        self._publish()

    def update(self, stimulation: Tensor, rates: Tensor) -> None:
        if _is_noisy(self._noise):
            # Clipped noise makes silent neurons read high, and they are many.
            typical = self._read(stimulation[None], rates[None]).rates[0]
            rates = torch.where(typical < self._noise.recording, typical, rates)
        self._predict(rates)
        probes = self._choose_probes()
        recorded = self.bench.probe(probes)
        if self._doubt < SURE and self._largest_error(probes, recorded) < FORESEEN:
            self._synapses.keep_plausible()
        else:
            self._correct(self._read(probes, recorded))

    def plausible_weights(self, count: int) -> list[Tensor]:
        weights, spread = self.network.weights, self._synapses.variance().sqrt()
        if spread.max() < 1e-5:
            return []
        draws = (torch.as_tensor(self.bench.rng.normal(size=spread.shape)).to(spread) for _ in range(count))
        return [weights + spread * draw for draw in draws]

    def snapshot(self) -> dict[str, Any]:
        return {
            "synapses": _cloned(self._synapses),
            "fit": self._fit and _cloned(self._fit),
            "noise": asdict(self._noise),
            "doubt": self._doubt,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._synapses.load_state_dict(state["synapses"])
        if self._fit:
            self._fit.load_state_dict(state["fit"])
        self._noise, self._doubt = Noise(**state["noise"]), state["doubt"]
        self._publish()

    def diagnostics(self) -> dict[str, float]:
        expected_error = float(self._synapses.variance().sum().sqrt() / (self.network.weights.norm() + 1e-30))
        own = {"estimate/expected_error": expected_error, "estimate/doubt": self._doubt}
        return own | (self._fit.diagnostics() if self._fit else {})

    def _read(self, stimulation: Tensor, rates: Tensor) -> Equations:
        return Equations.read(stimulation, rates, self.network.activation, self._noise, self.network.weights)

    def _largest_error(self, stimulation: Tensor, rates: Tensor) -> float:
        expected = self.network.activation(torch.addmm(stimulation, rates, self.network.weights.T))
        return float((rates - expected).abs().max())

    def _predict(self, rates: Tensor) -> None:
        rule, noise, before = self.rule, self._noise, self.network.weights
        # A rate that is misread moves the prediction by about the other neuron's rate times the error.
        misread = (rule.gain * rule.dt * noise.recording) ** 2 * (rates[:, None].square() + rates.square())
        alive = self._synapses.advance(rule, rates, self._doubt, misread + noise.synaptic**2)
        if self._fit:
            self._fit.advance(before, rates, self._synapses, alive)
        self._publish()

    def _choose_probes(self) -> Tensor:
        bench = self.bench
        inputs = bench.task.probed_inputs
        turn = bench.rng.permutation(len(inputs))[: min(INPUTS_A_CYCLE, self.probes // 2)]
        count = self.probes - len(turn)
        if self._doubt < SURE:
            random = contrasting_probes(bench, min(count, PROBES_WHEN_SURE))
        else:
            variance = self._synapses.variance()
            random = informative_probes(bench, count, self.network, variance, self._noise.recording)
        return torch.cat([inputs[turn].to(random), random])

    def _correct(self, equations: Equations) -> None:
        synapses, weights = self._synapses, self.network.weights
        evidence = Evidence(equations, weights, synapses.variance())
        if self._fit:
            moved = clip_signs(weights + self._fit.correct(evidence), synapses.signs)
            synapses.size += (moved - weights) * synapses.signs
            weights = synapses.weights()
            evidence = Evidence(equations, weights, synapses.variance())
        if self._recalibrate(evidence.surprise()):
            evidence = Evidence(equations, weights, synapses.variance())
        if self._fit:
            self._fit.absorb(evidence)
        offset, variance = evidence.readings()
        synapses.correct(weights + offset, variance, evidence.misfit())
        self._publish()

    def _recalibrate(self, surprise: float) -> bool:
        """Move the doubt towards what the errors show. If they are far off, rescale the beliefs too."""
        far = not 0.2 < surprise < 5
        least = LEAST_DOUBT_IF_NOISY if _is_noisy(self._noise) else LEAST_DOUBT
        doubt = min(max(self._doubt * (surprise if far else surprise**0.3), least), MOST_DOUBT)
        factor, self._doubt = doubt / self._doubt, doubt
        if not far or factor == 1:
            return False
        self._synapses.rescale(factor)
        if self._fit:
            self._fit.information /= max(factor, 1)
        return True

    def _publish(self) -> None:
        synapses, activation = self._synapses, self.bench.task.physics.activation
        self.network = Network(
            synapses.weights(), synapses.existence() * synapses.pace, synapses.signs, activation
        )


def _is_noisy(noise: Noise) -> bool:
    return math.hypot(noise.recording, noise.stimulation) > NOISY


def _cloned(module: torch.nn.Module) -> dict[str, Tensor]:
    return {name: value.clone() for name, value in module.state_dict().items()}
