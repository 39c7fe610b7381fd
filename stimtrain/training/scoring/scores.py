"""The figures of one cycle, for weights that are true or estimated."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stimtrain.estimation.rule_fit import TERM_NAMES
from stimtrain.model.belief import Belief
from stimtrain.model.fixed_point import PRECISE
from stimtrain.model.network import Network, relaxation_time
from stimtrain.model.plasticity import PlasticityRule, PolynomialRule
from stimtrain.tasks.criterion import Criterion
from stimtrain.training.history import TINY_NETWORK, Scores

SMALL_NETWORK = 200  # up to here, a decomposition of the weights costs far less than a cycle's planning
FEW_INPUTS = 16
COSINE_STRIDE = 5
TIMED_INPUTS, TIMED_PROBES = 4, 2


def is_detailed(cycle: int) -> bool:
    """Whether to take the costly measurements: every 5 cycles at first, then ever more rarely."""
    return cycle % (5 if cycle < 20 else 10 * 2 ** (cycle // 160).bit_length()) == 0


def is_quick_to_assess(criterion: Criterion[Any]) -> bool:
    return criterion.task.n_neurons <= SMALL_NETWORK and len(criterion.inputs) <= FEW_INPUTS


class Scorer:
    """Which cycles get which measurements depends on sizes alone, so that a run repeats exactly.

    Args:
        belief: has the cells and electrodes to score on, if they are not the model's.
    """

    def __init__(self, criteria: Sequence[Criterion[Any]], belief: Belief | None = None) -> None:
        self._criteria = criteria
        self._tasks = [each.seen(belief) if belief else each.task for each in criteria]
        self._task = self._tasks[0]
        self._small = self._task.n_neurons <= SMALL_NETWORK

    @torch.no_grad()
    def score(
        self,
        cycle: int,
        weights: np.ndarray,
        detailed: bool,
        respond: Callable[[Tensor], Tensor] | None = None,
    ) -> Scores:
        """Score `weights`. What the tissue would `respond` to the task's inputs overrules the model."""
        new, task, matrix = self._criteria[0], self._task, torch.as_tensor(weights)
        scores = Scores(cycle, weights, detailed=detailed)
        metrics: dict[str, float] = {}
        if detailed or task.n_neurons <= TINY_NETWORK:
            scores.scalars["cost/regularization"] = max(float(t.regularization(matrix)) for t in self._tasks)
        if detailed or (is_quick_to_assess(new) and not len(new.groups)):
            prefix = ""
            for criterion, seen in zip(self._criteria, self._tasks, strict=True):
                prefix += "kept_" * criterion.is_kept
                metrics |= {prefix + name: value for name, value in seen.assess(matrix).metrics.items()}
        if respond:
            answers = [respond(each.inputs[each.batch]) for each in self._criteria]
            cases = (each.as_responses(rates) for each, rates in zip(self._criteria, answers, strict=True))
            scores.scalars["cost/task"] = float(sum(each.cost(at) for each, at in cases))
        else:
            scores.scalars["cost/task"] = float(self._cost(matrix))
            batch = task.in_currents(task.inputs[new.batch], task.physics.activation)
            answers = [batch.responses(matrix)] if new.outputs and len(new.batch) else []
        if answers:
            metrics |= new.figures(rates := answers[0])
            groups = new.groups[new.batch] if len(new.groups) else new.batch
            means = [rates[groups == group][:, new.outputs].mean(0) for group in groups.unique()]
            scores.responses = torch.stack(means).numpy()
        scores.scalars |= {f"metrics/{name}": float(value) for name, value in metrics.items()}
        return scores

    def alignment(self, before: np.ndarray, scores: Scores, estimate: Network) -> dict[str, float]:
        """The cosine between the weights' change and the steepest descent that the synapses allow."""
        is_due = self._small and scores.cycle % COSINE_STRIDE == 0
        if not (scores.detailed or is_due or self._task.n_neurons <= TINY_NETWORK):
            return {}
        start = torch.tensor(before, requires_grad=True)
        with torch.enable_grad():
            cost = self._cost(start)
        if not cost.requires_grad:
            return {}
        descent = -torch.autograd.grad(cost, start)[0].numpy()
        can_grow = (estimate.mask.cpu().numpy() >= 0.5) & (descent * estimate.signs.cpu().numpy() > 0)
        descent, change = descent * ((before != 0) | can_grow), scores.weights - before
        lengths = np.linalg.norm(descent) * np.linalg.norm(change)
        return {"learning/cosine": float(np.vdot(descent, change) / lengths)} if lengths > 0 else {}

    def dynamics(self, weights: np.ndarray, stimulated: np.ndarray, probed: np.ndarray) -> dict[str, float]:
        """The longest relaxation times, in tau_n, under a few of the inputs, the stimulus and the probes."""
        matrix, inputs = torch.as_tensor(weights), self._task.inputs
        if not matrix.isfinite().all():
            return {}
        sample = inputs[:: max(1, math.ceil(len(inputs) / TIMED_INPUTS))].to(matrix)
        states = {
            "": PRECISE(matrix, sample, self._task.physics.activation).rates,
            "_stimulus": torch.as_tensor(stimulated),
            "_probes": torch.as_tensor(probed[:TIMED_PROBES]),
        }
        return {
            f"dynamics/relaxation_time{suffix}": self._longest_relaxation(matrix, rates.clamp_min(0))
            for suffix, rates in states.items()
            if len(rates) and rates.isfinite().all()
        }

    def _cost(self, weights: Tensor) -> Tensor:
        return sum((task.cost(weights) for task in self._tasks), weights.new_zeros(()))

    def _longest_relaxation(self, weights: Tensor, rates: Tensor) -> float:
        activation = self._task.physics.activation
        if self._small:
            return float(relaxation_time(weights.float(), rates.float(), activation).max())
        from scipy.sparse.linalg import ArpackError, eigs

        growth = -math.inf
        for slopes in activation.slope(rates):
            jacobian = (slopes[:, None] * weights).float().numpy()
            start = np.ones(len(jacobian), np.float32)
            try:
                leading = eigs(jacobian, 1, which="LR", v0=start, ncv=40, tol=1e-3, maxiter=30)[0]
            except ArpackError:
                leading = np.linalg.eigvals(jacobian)
            growth = max(growth, float(leading.real.max()))
        return 1 / (1 - growth) if growth < 1 else math.inf


def true_coefficients(rule: PlasticityRule | None, assumed: PlasticityRule) -> dict[str, float]:
    """What a fit of `rule` should find, which takes the gain and dt as `assumed`. Mismatch is left out."""
    if not isinstance(rule, PolynomialRule):
        return {}
    pace = rule.gain * rule.dt / (assumed.gain * assumed.dt)
    return {
        f"true_rule/{term}/{kind}": pace * value
        for term, pair in zip(TERM_NAMES, rule.coefficients(), strict=True)
        for kind, value in zip(("excitatory", "inhibitory"), pair.flatten().tolist(), strict=True)
    }


def relative_error(estimate: np.ndarray, weights: np.ndarray) -> float:
    return float(np.linalg.norm(estimate - weights) / (np.linalg.norm(weights) or 1))
