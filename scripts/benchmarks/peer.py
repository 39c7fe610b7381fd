"""The fixed point and its gradient beside TorchDEQ, each at its fastest for the same accuracy."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stimtrain.model.activation import Activation
from stimtrain.model.fixed_point import Solver
from stimtrain.model.plasticity import clip_signs
from stimtrain.tasks.base import Task
from stimtrain.tasks.digits import digits

ACCURACY = 1e-4  # the largest error in the rates and in the gradient, relative to their largest entry
FITTING_STEPS = 200
STEPS, MOST_ITERATIONS = (1.0, 0.8), 60
# From the cheapest to the dearest: (tolerance, most iterations).
EFFORTS = {
    "tolerance": [(10 ** (-k / 4), MOST_ITERATIONS) for k in range(29)],
    "count": [(0.0, count) for count in range(2, MOST_ITERATIONS + 1)],
}

Settle = Callable[[Tensor, Tensor, Activation], Tensor]
Family = Callable[[float, int], Settle]  # a solver's settings, but for its effort


@dataclass(frozen=True)
class Problem:
    """The gradient on the weights of sum(rates * upstream), in float32 and from rest."""

    weights: Tensor
    stimulation: Tensor
    upstream: Tensor
    activation: Activation

    @classmethod
    def of_digits(cls, n_neurons: int, fitted: bool) -> "Problem":
        task = digits(n_neurons)
        weights = _fit(task) if fitted else task.naive_network().weights
        upstream = torch.as_tensor(np.random.default_rng(0).normal(size=task.inputs.shape))
        return cls(weights.float(), task.inputs.float(), upstream.float(), task.physics.activation)

    def solve(self, settle: Settle) -> tuple[Tensor, Tensor]:
        weights = self.weights.detach().requires_grad_()
        rates = settle(weights, self.stimulation, self.activation)
        return rates.detach(), torch.autograd.grad(rates, weights, self.upstream)[0]

    def reference(self) -> tuple[Tensor, Tensor]:
        """By neither solver: autograd through 300 plain steps in float64."""
        weights, stimulation = self.weights.double(), self.stimulation.double().requires_grad_()
        rates = torch.zeros_like(stimulation)
        for _ in range(300):
            rates = (rates + self.activation(stimulation + rates @ weights.T)) / 2
        (on_currents,) = torch.autograd.grad(rates, stimulation, self.upstream.double())
        return rates.detach(), on_currents.T @ rates.detach()


def compare(n_neurons: int, fitted: bool, rounds: int) -> list[dict[str, Any]]:
    """For each way of stopping, the seconds, the error and the settings of both sides, on one thread."""
    torch.set_num_threads(1)
    problem = Problem.of_digits(n_neurons, fitted)
    reference, results = problem.reference(), []
    for stop, efforts in EFFORTS.items():
        entries = []
        for side, families in (("ours", _ours()), ("torchdeq", _torchdeq(stop))):
            for label, family in families:
                if found := cheapest(problem, reference, family, efforts):
                    entries.append(found | {"side": side, "label": label})
        # The winners are timed afresh, so that the side with more entries does not gain from more draws.
        trials = _race(problem, entries, max(1, rounds // 5))
        sides = ([entry for entry in trials if entry["side"] == side] for side in ("ours", "torchdeq"))
        final = _race(problem, [min(side, key=lambda entry: entry["seconds"]) for side in sides], rounds)
        results.append({"stop": stop} | {e["side"]: {k: e[k] for k in e if k != "settle"} for e in final})
    return results


def cheapest(
    problem: Problem, reference: tuple[Tensor, Tensor], family: Family, efforts: Iterable[tuple[float, int]]
) -> dict[str, Any] | None:
    """The least effort at which the solver is accurate enough, if there is one."""
    for tolerance, iterations in efforts:
        settle = family(tolerance, iterations)
        pairs = zip(problem.solve(settle), reference, strict=True)
        error = float(torch.stack([(got - true).abs().max() / true.abs().max() for got, true in pairs]).max())
        if error <= ACCURACY:
            return {"settle": settle, "error": error, "tolerance": tolerance, "iterations": iterations}
    return None


def _fit(task: Task) -> Tensor:
    """Weights as strong as trained ones, which settle more slowly than naive ones."""
    network, objective = task.naive_network().float(), task.objective()
    weights = network.weights.requires_grad_()
    optimizer = torch.optim.Adam([weights], lr=0.04 / task.n_neurons**0.5, fused=True)
    for _ in range(FITTING_STEPS):
        weights.grad = torch.autograd.grad(objective(weights), weights)[0] * network.mask
        optimizer.step()
        weights.detach().copy_(clip_signs(weights.detach(), network.signs))
    return weights.detach()


def _race(problem: Problem, entries: list[dict[str, Any]], rounds: int) -> list[dict[str, Any]]:
    """Best times. The entries take turns, so that a busy moment slows them alike."""
    times: list[list[float]] = [[] for _ in entries]
    for _, (entry, own) in product(range(rounds), zip(entries, times, strict=True)):
        problem.solve(entry["settle"])  # warms the caches
        start = time.perf_counter()
        problem.solve(entry["settle"])
        own.append(time.perf_counter() - start)
    return [entry | {"seconds": min(own)} for entry, own in zip(entries, times, strict=True)]


def _ours() -> Iterator[tuple[str, Family]]:
    def family(step: float, tolerance: float, iterations: int) -> Settle:
        solver = Solver(tolerance, iterations, step, strict=False)
        return lambda *problem: solver(*problem).rates

    return ((f"step {step:g}", partial(family, step)) for step in STEPS)


def _torchdeq(stop: str) -> Iterator[tuple[str, Family]]:
    from torchdeq import get_deq

    def family(forward: str, step: float, hook: bool, tolerance: float, iterations: int) -> Settle:
        backward = forward.removeprefix("simple_")  # the simple one cannot solve for a gradient
        limits = {"tol": tolerance, "max_iter": iterations, "stop_mode": "rel"}
        options = {f"{way}_{key}": value for way in "fb" for key, value in limits.items()}
        deq = get_deq(f_solver=forward, b_solver=backward, ift=True, hook_ift=hook, no_stat=True, **options)
        damping = {} if forward == "broyden" else {"tau": step}

        def settle(weights: Tensor, stimulation: Tensor, activation: Activation) -> Tensor:
            def update(rates: Tensor, tau: float = 1.0) -> Tensor:
                settled = activation(torch.addmm(stimulation, rates, weights.T))
                return settled if tau == 1 else rates.lerp(settled, tau)

            return deq(update, torch.zeros_like(stimulation), solver_kwargs=damping)[0][-1]

        return settle

    plain = "simple_fixed_point_iter" if stop == "count" else "fixed_point_iter"
    choices = [*product([plain], STEPS, (False, True)), ("anderson", 1.0, True), ("broyden", 1.0, True)]
    for forward, step, hook in choices:
        yield f"{forward}, step {step:g}{', hook' * hook}", partial(family, forward, step, hook)
