"""What is measured over a run, in memory that stays bounded for the weights."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

KEPT_WEIGHTS = 12_000_000  # over all snapshots: 48 MB
TINY_NETWORK = 10
INNER_OBJECTIVES = 20


@dataclass
class Scores:
    """The measurements of one cycle."""

    cycle: int
    weights: np.ndarray
    scalars: dict[str, float] = field(default_factory=dict)
    responses: np.ndarray | None = None
    detailed: bool = False
    diagnostics: dict[str, np.ndarray] = field(default_factory=dict)


class History:
    """The scores of every cycle.

    Attributes:
        trials: a classification's single trials; see `Criterion.record`.
    """

    def __init__(self, n_neurons: int) -> None:
        self._scalars: dict[str, dict[int, float]] = {}
        self._snapshots: dict[int, np.ndarray] = {}
        self._responses: dict[int, np.ndarray] = {}
        self._inner_objective: dict[int, list[float]] = {}
        self.trials: dict[str, np.ndarray] = {}
        self._stride = 1
        self._room = 10_000 if n_neurons <= TINY_NETWORK else min(60, max(4, KEPT_WEIGHTS // n_neurons**2))

    def add(self, scores: Scores) -> dict[str, float]:
        """Returns the scalars that this cycle did not have yet."""
        news = {}
        for name, value in scores.scalars.items():
            series = self._scalars.setdefault(name, {})
            if scores.cycle not in series:
                news[name] = float(value)
            series[scores.cycle] = float(value)
        if scores.responses is not None:
            self._responses[scores.cycle] = scores.responses
        # The latest snapshot always stays; the others are thinned to every `_stride` cycles.
        self._snapshots.pop(scores.cycle, None)
        if self._snapshots and (latest := next(reversed(self._snapshots))) % self._stride:
            del self._snapshots[latest]
        if len(self._snapshots) >= self._room:
            self._stride *= 2
            self._snapshots = {at: kept for at, kept in self._snapshots.items() if at % self._stride == 0}
        self._snapshots[scores.cycle] = scores.weights.astype(np.float32)
        return news

    def add_inner_objective(self, cycle: int, steps: list[float]) -> None:
        if len(steps) and len(self._inner_objective) < INNER_OBJECTIVES:
            self._inner_objective[cycle] = [float(value) for value in steps]

    def latest(self, prefix: str) -> dict[str, float]:
        """The last value of each scalar under `prefix`, by the rest of its name."""
        return {
            name.removeprefix(prefix): next(reversed(series.values()))
            for name, series in self._scalars.items()
            if name.startswith(prefix)
        }

    def scalars(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return {name: (np.array(list(at)), np.array(list(at.values()))) for name, at in self._scalars.items()}

    def responses(self) -> np.ndarray | None:
        """One row a cycle. NaN where a living tissue's run was killed before it saved its measurements."""
        if not self._responses:
            return None
        cycles, rows = list(self._responses), np.array(list(self._responses.values()))
        responses = np.full((cycles[-1] + 1, *rows.shape[1:]), np.nan)
        responses[cycles] = rows
        return responses

    def arrays(self) -> dict[str, np.ndarray]:
        """What history.npz holds."""
        arrays = {
            "snapshot_cycles": np.array(list(self._snapshots), dtype=int),
            "snapshots": np.array(list(self._snapshots.values())),
            **{f"scalars/{name}": np.column_stack(series) for name, series in self.scalars().items()},
            **{f"inner_objective/{at}": np.array(steps) for at, steps in self._inner_objective.items()},
            **{f"trials/{name}": array for name, array in self.trials.items()},
        }
        responses = self.responses()
        return arrays if responses is None else arrays | {"responses": responses}

    def snapshot(self) -> dict[str, Any]:
        return {
            "scalars": {name: torch.tensor(np.column_stack(pair)) for name, pair in self.scalars().items()},
            "snapshots": {at: torch.from_numpy(weights) for at, weights in self._snapshots.items()},
            "response_cycles": list(self._responses),
            "responses": torch.from_numpy(np.array(list(self._responses.values()))),
            "inner_objective": self._inner_objective,
            "stride": self._stride,
            # The later trials belong to one ending, and a run that goes on will have another.
            "trials": {
                name: torch.tensor(a) for name, a in self.trials.items() if name.startswith("before/")
            },
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._scalars = {
            name: {int(at): value for at, value in pairs.tolist()} for name, pairs in state["scalars"].items()
        }
        self._snapshots = {at: weights.cpu().numpy() for at, weights in state["snapshots"].items()}
        self._responses = dict(zip(state["response_cycles"], state["responses"].cpu().numpy(), strict=True))
        self._inner_objective, self._stride = state["inner_objective"], state["stride"]
        self.trials = {name: tensor.cpu().numpy() for name, tensor in state["trials"].items()}
