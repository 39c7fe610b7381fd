"""All that the look-ahead carries from one cycle to the next."""

import math
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, Self

from torch import Tensor

from stimtrain.control.planning.descent import Outcome
from stimtrain.control.planning.plan import Plan

# The keys of run folders of formats 1 and 2.
_FORMER_KEYS = {
    "length": "whole_cycles",
    "promise": "loss_when_accepted",
    "holding": "is_upkeep",
    "owed": "rounding_error",
    "origin": "first_weights",
    "destination": "final_weights",
}


@dataclass(frozen=True)
class State:
    """The plan that is being followed, and what is known of it.

    Attributes:
        plan: what remains of it; None before the first.
        loss: when it was last optimised.
        whole_cycles: its length, with the cycles already applied.
        loss_when_accepted: when it was first predicted to work; None if it never was.
        improves: false if it has just been found, and is predicted to leave the task hardly any better.
        objective_before: the task's, on the estimate, when the latest sequel or receding plan began.
        is_upkeep: whether it holds a task that is learned.
        rounding_error: [E], that dithering has yet to make up for.
        first_weights: [N, N], the estimate when training started.
        final_weights: [N, N], on which the plan is predicted to end.
    """

    plan: Plan | None = None
    loss: float = 0.0
    whole_cycles: int = 1
    loss_when_accepted: float | None = None
    improves: bool = True
    objective_before: float = math.inf
    is_upkeep: bool = False
    rounding_error: Tensor | None = None
    first_weights: Tensor | None = None
    final_weights: Tensor | None = None

    @property
    def cycles_left(self) -> int:
        return self.plan.cycles if self.plan else 0

    def following(self, outcome: Outcome, **changes: Any) -> Self:
        """Return this state with the plan that a descent found."""
        return replace(self, plan=outcome.plan, loss=outcome.loss, final_weights=outcome.weights, **changes)

    def snapshot(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def restored(cls, snapshot: dict[str, Any], device: str) -> Self:
        stored = {_FORMER_KEYS.get(key, key): value for key, value in snapshot.items()}
        values = {part.name: stored[part.name] for part in fields(cls) if part.name in stored}
        values |= {name: value.to(device) for name, value in values.items() if isinstance(value, Tensor)}
        if plan := values["plan"]:
            controls, modes = (plan[key].to(device) for key in ("controls", "modes"))
            values["plan"] = Plan(controls, plan["lengths"].cpu(), modes, plan["by_rates"])
        return cls(**values)
