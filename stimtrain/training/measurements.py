"""What is measured as a run goes, for people to read. Nothing here steers the run."""

import time
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
import torch

from stimtrain.model.calibrated import CalibratedNetwork
from stimtrain.model.fixed_point import Unconverged
from stimtrain.rig.gate import Gate
from stimtrain.tasks.association import Association
from stimtrain.training.diagnostics import summary
from stimtrain.training.history import History, Scores
from stimtrain.training.schedule import Milestones, Phase
from stimtrain.training.scores import Scorer, is_detailed, relative_error, true_coefficients
from stimtrain.training.setup import Setup
from stimtrain.training.true_responses import assess_responses, is_judged_on_responses


class Measurements:
    """Scores the true weights if the tissue offers them, and else the estimate.

    Attributes:
        network: what network.npz holds, as of the last measurement; empty before the first.
        judged_on: what the final verdict rests on.
        unconverged: the solves since the last measurement that no controller or tissue has counted.
    """

    def __init__(self, setup: Setup, gate: Gate, milestones: Milestones) -> None:
        self._setup, self._gate, self._milestones = setup, gate, milestones
        self._scorer, self._true_weights = Scorer(setup.task), getattr(setup.tissue, "true_weights", None)
        self._started = time.perf_counter()
        self._counted: dict[str, float] = {}  # the final metrics, if the tissue's own responses give them
        self.started_at = datetime.now().astimezone().isoformat(timespec="seconds")
        self.judged_on = "true weights" if self._true_weights else "probes"
        self._by_responses = is_judged_on_responses(setup.task, setup.tissue)
        if self._by_responses:
            self.judged_on = getattr(setup.tissue, "judged_on")  # noqa: B009 (not every tissue has it)
        self._every_cycle = self.judged_on == "true responses"  # long spike counts would cost too much
        self.history, self.unconverged = History(setup.task.n_neurons), Unconverged()
        self.network: dict[str, np.ndarray] = {}

    @property
    def wall_seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def metrics(self) -> dict[str, float]:
        """The task's latest figures."""
        peak = getattr(self._setup.tissue, "peak_rate", None) if self._setup.simulator else None
        return self.history.latest("metrics/") | self._counted | ({} if peak is None else {"peak_rate": peak})

    def measure(self, phase: Phase | None) -> Scores:
        """Score the network after a cycle of `phase`, or after a survey. Return what is new."""
        setup, cycle = self._setup, self._gate.cycles
        before = self._scored_weights() if phase else None
        scores = self._score(is_detailed(cycle))
        scores.scalars |= self._diagnose(scores)
        if cycle == 0 and any(name.startswith("rule/") for name in scores.scalars):
            scores.scalars |= true_coefficients(setup.true_rule, setup.rule)
        if before is not None:
            scores.scalars |= self._scorer.alignment(before, scores, setup.estimator.network)
        if phase and phase.is_planned:
            scores.scalars |= setup.controller.diagnostics()
            self.history.add_inner_objective(cycle, setup.controller.inner_objective())
        self._note_milestones(scores)
        scores.scalars["estimate/unconverged"], self.unconverged.count = self.unconverged.count, 0
        return replace(scores, scalars=self.history.add(scores))

    def measure_last(self) -> Scores:
        """Complete the last cycle's scores with the costly ones. Return what is new."""
        scores = self._score(detailed=True)
        self._diagnose(scores)
        return replace(scores, scalars=self.history.add(scores), detailed=not is_detailed(scores.cycle))

    def judge(self) -> bool | None:
        """Whether a simulator has learned the task in the end; None for a tissue that keeps it to itself."""
        if not self._true_weights:
            return None
        if self._by_responses:
            assessment = assess_responses(self._setup.task, self._setup.tissue)
            self._counted = assessment.metrics
            return assessment.learned
        task, true_responses = self._setup.task, getattr(self._setup.tissue, "true_responses", None)
        weights = torch.as_tensor(self._true_weights(), dtype=torch.float64)
        if true_responses is None or not len(task.probed_inputs):
            return self._passes(weights)
        # A spiking tissue is judged by its own spikes, not by a rate model with its weights.
        responses = np.asarray(true_responses(task.probed_inputs.numpy()), dtype=float)
        self._counted, self.judged_on = (
            self._scorer.contrast(responses),
            getattr(self._setup.tissue, "judged_on", "spike counts"),
        )
        with torch.no_grad():
            is_stable = self._responses_alone or task.assess(weights).metrics.get("singular_value", 0) < 1
        return bool(task.confirms(torch.as_tensor(responses), 0.0) and is_stable)

    def snapshot(self) -> dict[str, Any]:
        return {
            "history": self.history.snapshot(),
            "network": {name: torch.from_numpy(array) for name, array in self.network.items()},
            "seconds": self.wall_seconds,
            "started_at": self.started_at,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.history.restore(state["history"])
        self.network = {name: tensor.cpu().numpy() for name, tensor in state["network"].items()}
        self._started -= state["seconds"]
        self.started_at = state["started_at"]

    def _diagnose(self, scores: Scores) -> dict[str, float]:
        """Keep the estimator's arrays, in `scores` and with the network, and return its scalars."""
        scalars = {}
        for name, value in self._setup.estimator.diagnostics().items():
            if isinstance(value, torch.Tensor) and value.ndim:
                scores.diagnostics[name] = value.detach().cpu().numpy().copy()
            else:
                scalars[name] = float(value)
        true_reach = getattr(self._setup.simulator, "true_reach", None)
        if true_reach and "reach" in scores.diagnostics:
            scores.diagnostics["true_reach"] = true_reach()
        self.network |= {f"diagnostics/{name}": array for name, array in scores.diagnostics.items()}
        return scalars | summary(scores.diagnostics)

    def _scored_weights(self) -> np.ndarray:
        return self.network["weights" if self._true_weights else "estimate"]

    @property
    def _responses_alone(self) -> bool:
        """Whether the estimator's own test leaves the singular value out, so that the score does too."""
        return isinstance(self._setup.estimator.network, CalibratedNetwork) and isinstance(
            self._setup.task, Association
        )

    @torch.no_grad()
    def _passes(self, weights: Any) -> bool:
        if self._every_cycle:
            return assess_responses(self._setup.task, self._setup.tissue).learned
        task, matrix = self._scorer.task, torch.as_tensor(weights)
        if self._responses_alone:
            return task.confirms(task.responses(matrix), 0.0)
        return bool(task.is_learned(matrix))

    def _score(self, detailed: bool) -> Scores:
        gate, estimate = self._gate, self._setup.estimator.network
        parts = {"estimate": estimate.weights, "signs": estimate.signs, "mask": estimate.mask}
        self.network |= {name: tensor.detach().cpu().numpy().copy() for name, tensor in parts.items()}
        if self._true_weights:
            self.network["weights"] = np.array(self._true_weights(), dtype=float)
            self.network.setdefault("initial_weights", self.network["weights"])
        weights = self._scored_weights()
        if self._setup.electrodes.count or not self._true_weights:
            self._scorer.task = self._setup.estimator.seen_task()
        tissue: Any = self._setup.tissue
        responses = tissue.true_responses(self._setup.task.inputs.numpy()) if self._every_cycle else None
        scores = self._scorer.score(gate.cycles, weights, detailed, responses)
        scores.scalars["tissue/minutes"] = gate.seconds / 60
        scores.scalars |= {f"minutes/{name}": seconds / 60 for name, seconds in gate.seconds_by_phase.items()}
        if self._true_weights:
            scores.scalars["estimate/error"] = relative_error(self.network["estimate"], weights)
        if detailed:
            stimulated = np.array([rates for _, rates in gate.protocol[-1:]])
            scores.scalars |= self._scorer.dynamics(weights, stimulated, gate.last_probed)
        return scores

    def _note_milestones(self, scores: Scores) -> None:
        marks, margin = self._milestones, scores.scalars.get("metrics/margin")
        if margin is not None and margin > 0 and marks.separated_at is None:
            marks.separated_at, marks.separated_seconds = scores.cycle, self.wall_seconds
        if marks.learned_at in (None, scores.cycle):
            return
        if marks.learned_lost_at is None and not self._passes(scores.weights):
            marks.learned_lost_at = scores.cycle
        if margin is not None and not margin > 0 and marks.separated_lost_at is None:
            marks.separated_lost_at = scores.cycle
