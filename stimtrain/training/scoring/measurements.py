"""What is measured as a run goes, for people to read. Nothing here steers the run."""

import time
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
import torch

from stimtrain.model.fixed_point import Unconverged
from stimtrain.rig.gate import Gate
from stimtrain.training.diagnostics import summary
from stimtrain.training.history import History, Scores
from stimtrain.training.schedule import Milestones, Phase
from stimtrain.training.scoring.scores import Scorer, is_detailed, relative_error, true_coefficients
from stimtrain.training.scoring.truth import Truth
from stimtrain.training.setup import Setup
from stimtrain.training.trained import estimate_arrays

SEPARATION = 0.001  # the least margin that counts, in r_max: outputs that are all alike can show 1e-6


class Measurements:
    """Scores the true weights if the tissue offers them, and else the estimate.

    Attributes:
        network: what network.npz holds, as of the last measurement; empty before the first.
        judged_on: what the final verdict rests on.
        lasting: the minutes for which a simulator's task lasts at rest and in use, once it is judged.
        unconverged: the solves since the last measurement that no controller or tissue has counted.
    """

    def __init__(self, setup: Setup, gate: Gate, milestones: Milestones) -> None:
        self._setup, self._gate, self._milestones = setup, gate, milestones
        self._scorer, self._truth = Scorer(setup.criteria), Truth.of(setup)
        self._started = time.perf_counter()
        self._final: dict[str, float] = {}  # the metrics that only the final judgement gives
        self.started_at = datetime.now().astimezone().isoformat(timespec="seconds")
        self.judged_on = self._truth.judged_on if self._truth else "probes"
        self.history, self.unconverged = History(setup.task.n_neurons), Unconverged()
        self.network: dict[str, np.ndarray] = {}
        self.lasting: list[float | None] = [None, None]

    @property
    def wall_seconds(self) -> float:
        return time.perf_counter() - self._started

    def metrics(self) -> tuple[dict[str, float], dict[str, str]]:
        """Return the task's latest figures, and whether each was recorded, estimated or simulated."""
        figures, new = self.history.latest("metrics/") | self._final, self._setup.criteria[0]
        if new.trial_count("training"):  # a score is reported only if it was recorded
            figures.pop("accuracy", None)
            figures.pop("r2", None)
        figures |= self._truth.peak_rate() if self._truth else {}
        recorded = new.recorded_figures(self.history.trials)
        if "test/rows" in self.history.trials:
            recorded["test_sendings"] = self._milestones.endings
        sources = dict.fromkeys(figures, "simulated" if self._truth else "estimated")
        return figures | recorded, sources | dict.fromkeys(recorded, "recorded")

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
        if not (truth := self._truth):
            return None
        is_learned, self._final = truth.judge()
        if not is_learned:
            return False
        self.lasting = [truth.lasting_minutes(in_use) for in_use in (False, True)]
        return self.lasting[0] is None or self.lasting[0] >= self._setup.criteria[0].lasts - 1e-9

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
        if self._truth and "reach" in scores.diagnostics and (true_reach := self._truth.reach()) is not None:
            scores.diagnostics["true_reach"] = true_reach
        self.network |= {f"diagnostics/{name}": array for name, array in scores.diagnostics.items()}
        return scalars | summary(scores.diagnostics)

    def _scored_weights(self) -> np.ndarray:
        return self.network["weights" if self._truth else "estimate"]

    @torch.no_grad()
    def _passes(self) -> bool:
        if self._truth:
            return self._truth.passes()
        belief = self._setup.estimator.belief()
        return all(criterion.passes(belief, belief.network.weights) for criterion in self._setup.criteria)

    def _score(self, detailed: bool) -> Scores:
        gate, estimator, truth = self._gate, self._setup.estimator, self._truth
        self.network |= estimate_arrays(estimator.network)
        if truth:
            self.network |= {"weights": truth.weights(), "weights_are_network": np.array(truth.is_model)}
            self.network.setdefault("initial_weights", self.network["weights"])
        if self._setup.electrodes.count or not truth:
            self._scorer = Scorer(self._setup.criteria, estimator.belief())
        weights = self._scored_weights()
        scores = self._scorer.score(gate.cycles, weights, detailed, truth.respond if truth else None)
        scores.scalars["tissue/minutes"] = gate.seconds / 60
        scores.scalars |= {f"minutes/{name}": seconds / 60 for name, seconds in gate.seconds_by_phase.items()}
        if truth:
            scores.scalars |= {f"metrics/{name}": value for name, value in truth.scores_in_time().items()}
            scores.scalars["estimate/error"] = relative_error(self.network["estimate"], weights)
        if detailed:
            stimulated = np.array([rates for _, rates in gate.protocol[-1:]])
            scores.scalars |= self._scorer.dynamics(weights, stimulated, gate.last_probed)
        return scores

    def _note_milestones(self, scores: Scores) -> None:
        marks, margin = self._milestones, scores.scalars.get("metrics/margin")
        if margin is not None and margin > SEPARATION and marks.separated_at is None:
            marks.separated_at, marks.separated_seconds = scores.cycle, self.wall_seconds
        if marks.learned_at in (None, scores.cycle):
            return
        if marks.learned_lost_at is None and not self._passes():
            marks.learned_lost_at = scores.cycle
        if margin is not None and not margin > 0 and marks.separated_lost_at is None:
            marks.separated_lost_at = scores.cycle
