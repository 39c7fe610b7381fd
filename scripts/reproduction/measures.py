"""The figures that the paper's claims rest on, from one stored run. What never happened is infinite."""

import math
from bisect import bisect_left
from collections.abc import Callable

import numpy as np
import torch

from reproduction.descent import gradient_descent
from reproduction.fields import cued_responses
from stimtrain.report.tasks.analyses import fourier_amplitudes, mean_mode
from stimtrain.runs.stored_run import StoredRun
from stimtrain.tasks.and_gate import AndGate

Figures = dict[str, float]

# By the kind of task: a name, the logged scalar, and the test that its values must pass.
MILESTONES: dict[str, list[tuple[str, str, Callable[[np.ndarray], np.ndarray]]]] = {
    "association": [
        ("margin 0", "metrics/margin", lambda margin: margin > 0),
        ("margin 0.02", "metrics/margin", lambda margin: margin >= 0.02),
    ],
    "ring": [
        ("cost 0.1", "cost/task", lambda cost: cost <= 0.1),
        ("cost 0.06", "cost/task", lambda cost: cost <= 0.06),
    ],
}
DESCENT_STEPS = 20_000
EARLY_CYCLES = 10  # descent's first step is as large as the largest of these
AND_COSTS = (0.1, 0.001)


def measure(run: StoredRun) -> Figures:
    """Return the paper's measures of `run`, and then ours."""
    by_kind = {"association": _association, "ring": _ring, "and_gate": _and_gate}
    own = by_kind[run.task["kind"]](run) if run.task["kind"] in by_kind else {}
    cycles = {f"Cycles to {name}": cycle for name, (cycle, _) in milestones(run).items()}
    return cycles | own | {"Learned at": run.result["learned_at"] if run.result["success"] else math.inf}


def milestones(run: StoredRun) -> dict[str, tuple[float, float]]:
    """Return the cycle and the minute of tissue time, probes included, at which each was first passed."""
    found = {}
    for name, scalar, passes in MILESTONES.get(run.task["kind"], []):
        cycles, values = run.scalars[scalar]
        cycle = _first(cycles, passes(values))
        found[name] = (cycle, float(np.interp(cycle, *run.scalars["tissue/minutes"], right=math.inf)))
    return found


def _association(run: StoredRun) -> Figures:
    metrics, costs = run.result["metrics"], run.scalars["cost/task"][1]
    return {
        "Cost over first": costs[-1] / costs[0],
        "Margin": metrics["margin"],
        "Weakest lit": metrics["min_lit"],
        "Strongest dark": metrics["max_dark"],
        "Singular value": metrics["singular_value"],
        "Median relaxation": float(np.median(run.scalars["dynamics/relaxation_time"][1])),
    }


def _ring(run: StoredRun) -> Figures:
    metrics = run.result["metrics"]
    modes = mean_mode(fourier_amplitudes(run.stimulation[:, : run.task["n_excitatory"]]))
    tenth = max(1, len(modes) // 10)
    early, late = (part[np.isfinite(part)] for part in (modes[:tenth], modes[-tenth:]))
    return {
        "Lowest cost": run.scalars["cost/task"][1].min(),
        "Cost": run.scalars["cost/task"][1][-1],
        "Cued peak": float(cued_responses(run, run.snapshots[-1]).max(1).mean()),
        "Cued error": metrics["cued_error"],
        "Early mode": early.mean() if len(early) else math.nan,
        "Late mode": late.mean() if len(late) else math.nan,
        "Held peak": metrics["held_peak"],
        "Held error": metrics["held_error"],
    }


def _and_gate(run: StoredRun) -> Figures:
    cosines = run.scalars.get("learning/cosine", (None, np.array([np.nan])))[1]
    cycles, costs = run.scalars["cost/task"]
    figures: Figures = {}
    for level, steps in zip(AND_COSTS, _descent_steps(run), strict=True):
        figures |= {f"Cycles to {level}": _first(cycles, costs < level), f"Descent to {level}": steps}
    figures |= {f"Weight {k}": run.result["metrics"][f"weight_{k}"] for k in (1, 2, 3)}
    return figures | {"Mean cosine": cosines.mean(), "Least cosine": cosines.min()}


def _descent_steps(run: StoredRun) -> list[float]:
    """Return when free gradient descent passes each of `AND_COSTS`, if it starts at the run's pace.

    The paper matches the first step. That one can be nearly silent, which would cripple descent.
    """
    if len(run.snapshots) < 2:
        return [math.inf] * len(AND_COSTS)
    task, early = AndGate(), run.snapshots[: EARLY_CYCLES + 1]
    pace = float(np.linalg.norm(np.diff(early, axis=0), axis=(1, 2)).max())
    path = torch.as_tensor(gradient_descent(early[0], pace, DESCENT_STEPS))

    def first_below(level: float) -> float:  # the cost falls at every step, which allows bisection
        first = bisect_left(range(len(path)), True, key=lambda step: bool(task.cost(path[step]) < level))
        return first if first < len(path) else math.inf

    return [first_below(level) for level in AND_COSTS]


def _first(cycles: np.ndarray, passed: np.ndarray) -> float:
    return float(cycles[passed][0]) if passed.any() else math.inf
