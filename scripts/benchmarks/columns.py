"""The cells of a table of runs. A column turns the outcomes of a case's seeds into text."""

import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any

Outcome = dict[str, Any]
Column = Callable[[Sequence[Outcome]], str]
Figure = Callable[[Outcome], float | None]

NEVER = "-"


def field(name: str) -> Figure:
    return lambda outcome: outcome.get(name)


def metric(name: str) -> Figure:
    return lambda outcome: outcome["metrics"].get(name)


def if_learned(name: str) -> Figure:
    """A run that stopped on its probes, but fails on the simulator's truth, has not learned."""
    return lambda outcome: outcome[name] if outcome["success"] else None


def learned_on(outcomes: Sequence[Outcome]) -> str:
    """Runs that ended in an error count among the seeds, and are named."""
    errors = sum(outcome["status"] != "finished" for outcome in outcomes)
    learned = sum(bool(outcome.get("success")) for outcome in outcomes)
    return f"{learned} of {len(outcomes)}" + f", {errors} with an error" * bool(errors)


def false_claims(outcomes: Sequence[Outcome]) -> str:
    return str(sum(o.get("learned_at") is not None and not o["success"] for o in outcomes))


def ranged(figure: Figure, form: str = "g") -> Column:
    """A run that failed, or never got there, counts as infinitely late."""

    def column(outcomes: Sequence[Outcome]) -> str:
        values = (figure(outcome) if outcome["status"] == "finished" else None for outcome in outcomes)
        return spread([math.inf if value is None else value for value in values], form)

    return column


def known(figure: Figure, form: str) -> Column:
    """Of the seeds that have the figure: for one such as accuracy, where infinity would flatter."""

    def column(outcomes: Sequence[Outcome]) -> str:
        found = (figure(outcome) for outcome in outcomes if outcome["status"] == "finished")
        values = [value for value in found if value is not None]
        return spread(values, form) if values else NEVER

    return column


def spread(values: Sequence[float], form: str = "g") -> str:
    """The median, and the range in brackets if there is one."""
    picked = (pick(values) for pick in (statistics.median, min, max))
    middle, low, high = (format(value, form) if math.isfinite(value) else NEVER for value in picked)
    return middle if low == high else f"{middle} ({low} to {high})"
