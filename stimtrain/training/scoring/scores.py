"""The figures of one cycle, for weights that are true or estimated."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stimtrain.estimation.rule_fit import TERM_NAMES
from stimtrain.model.activation import Activation
from stimtrain.model.fixed_point import Solver
from stimtrain.model.network import Network, relaxation_time
from stimtrain.model.plasticity import PlasticityRule, PolynomialRule
from stimtrain.tasks.base import Task
from stimtrain.tasks.classification import Classification
from stimtrain.training.history import TINY_NETWORK, Scores
from stimtrain.training.parts import parts_of

SMALL_NETWORK = 200  # up to here, a decomposition of the weights costs far less than a cycle's planning
FEW_INPUTS = 16
COSINE_STRIDE = 5
TIMED_INPUTS, TIMED_PROBES = 4, 2


def is_detailed(cycle: int) -> bool:
    """Whether to take the costly measurements: every 5 cycles at first, then ever more rarely."""
    return cycle % (5 if cycle < 20 else 10 * 2 ** (cycle // 160).bit_length()) == 0


def is_quick_to_assess(task: Task) -> bool:
    return task.n_neurons <= SMALL_NETWORK and len(task.inputs) <= FEW_INPUTS


def contrast(description: Mapping[str, Any], responses: np.ndarray) -> dict[str, float]:
    """The gap between the lit and the dark outputs in `responses` [..., patterns, N], if there are any."""
    if (lit := description.get("lit")) is None:
        return {}
    outputs = responses[..., description["output_neurons"]]
    min_lit, max_dark = float(outputs[..., lit].min()), float(outputs[..., ~lit].max(initial=0))
    return {"margin": min_lit - max_dark, "min_lit": min_lit, "max_dark": max_dark}


def cost_of(task: Task, responses: Tensor) -> float:
    """Return the cost of `responses` to the task's inputs, as those of a network without synapses."""
    no_synapses = responses.new_zeros(task.n_neurons, task.n_neurons)
    return float(task.in_currents(responses, Activation.relu()).cost(no_synapses))


def scored_parts(task: Task) -> list[Task]:
    """Return the task's parts, with a classification cut to its batch, so that more rows cost no more."""
    return [part.on_rows(part.batch) if isinstance(part, Classification) else part for part in parts_of(task)]


class Scorer:
    """Which cycles get which measurements depends on sizes alone, so that a run repeats exactly.

    Attributes:
        task: as the scored weights see it; see `Estimator.seen_task`.
    """

    def __init__(self, task: Task) -> None:
        self.task, self._parts, self._description = task, scored_parts(task), task.describe()
        self._outputs = self._description.get("output_neurons")
        self._small = task.n_neurons <= SMALL_NETWORK
        self._assesses_each_cycle = is_quick_to_assess(task) and "lit" not in self._description

    @torch.no_grad()
    def score(
        self,
        cycle: int,
        weights: np.ndarray,
        detailed: bool,
        respond: Callable[[Tensor], Tensor] | None = None,
    ) -> Scores:
        """Score `weights`. What the tissue would `respond` to the task's inputs overrules the model."""
        task, matrix, new = self.task, torch.as_tensor(weights), scored_parts(self.task)[0]
        scores, metrics = Scores(cycle, weights, detailed=detailed), {}
        if detailed or task.n_neurons <= TINY_NETWORK:
            scores.scalars["cost/regularization"] = float(task.regularization(matrix))
        if detailed or self._assesses_each_cycle:
            metrics = dict(task.assess(matrix).metrics)
        responses = None
        if respond:
            responses, *kept = (respond(part.inputs) for part in self._parts)
            scores.scalars["cost/task"] = sum(map(cost_of, self._parts, (responses, *kept)))
        else:
            scores.scalars["cost/task"] = float(task.cost(matrix))
            if self._outputs is not None:
                responses = new.responses(matrix)
        if responses is not None and isinstance(new, Classification):
            metrics["accuracy"] = float(new.chance_right(responses, new.labels, exact=True).mean())
            responses = torch.stack([responses[new.labels == k].mean(0) for k in range(len(new.classes))])
        if responses is not None:
            scores.responses = responses.numpy()[:, self._outputs]
            metrics |= contrast(self._description, responses.numpy())
        scores.scalars |= {f"metrics/{name}": float(value) for name, value in metrics.items()}
        return scores

    def alignment(self, before: np.ndarray, scores: Scores, estimate: Network) -> dict[str, float]:
        """The cosine between the weights' change and the steepest descent that the synapses allow."""
        is_due = self._small and scores.cycle % COSINE_STRIDE == 0
        if not (scores.detailed or is_due or self.task.n_neurons <= TINY_NETWORK):
            return {}
        start = torch.tensor(before, requires_grad=True)
        with torch.enable_grad():
            cost = self.task.cost(start)
        if not cost.requires_grad:
            return {}
        descent = -torch.autograd.grad(cost, start)[0].numpy()
        can_grow = (estimate.mask.cpu().numpy() >= 0.5) & (descent * estimate.signs.cpu().numpy() > 0)
        descent, change = descent * ((before != 0) | can_grow), scores.weights - before
        lengths = np.linalg.norm(descent) * np.linalg.norm(change)
        return {"learning/cosine": float(np.vdot(descent, change) / lengths)} if lengths > 0 else {}

    def dynamics(self, weights: np.ndarray, stimulated: np.ndarray, probed: np.ndarray) -> dict[str, float]:
        """The longest relaxation times, in tau_n, under a few of the inputs, the stimulus and the probes."""
        matrix, inputs = torch.as_tensor(weights), self.task.inputs
        if not matrix.isfinite().all():
            return {}
        sample = inputs[:: max(1, math.ceil(len(inputs) / TIMED_INPUTS))].to(matrix)
        solver = Solver(tolerance=1e-6, max_steps=600, strict=False)
        states = {
            "": solver(matrix, sample, self.task.physics.activation).rates,
            "_stimulus": torch.as_tensor(stimulated),
            "_probes": torch.as_tensor(probed[:TIMED_PROBES]),
        }
        return {
            f"dynamics/relaxation_time{suffix}": self._longest_relaxation(matrix, rates.clamp_min(0))
            for suffix, rates in states.items()
            if len(rates) and rates.isfinite().all()
        }

    def _longest_relaxation(self, weights: Tensor, rates: Tensor) -> float:
        activation = self.task.physics.activation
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
