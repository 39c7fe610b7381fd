"""The cells of a table of runs. A column turns the outcomes of a case's seeds into text."""

import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any

Outcome = dict[str, Any]
Column = Callable[[Sequence[Outcome]], str]
Figure = Callable[[Outcome], float | None]

NEVER, NOT_RUN, FAILED = "-", "?", "error"


def field(name: str) -> Figure:
    return lambda outcome: outcome.get(name)


def metric(name: str) -> Figure:
    return lambda outcome: outcome["metrics"].get(name)


def learned_at(outcome: Outcome) -> float | None:
    """A run that stopped on its probes, but fails on the true weights, has not learned."""
    if not outcome["success"]:
        return None
    return outcome["cycles"] if outcome["learned_at"] is None else outcome["learned_at"]


def minutes_until_learned(outcome: Outcome) -> float | None:
    return outcome["tissue_minutes"] if outcome["success"] else None


def separated_at(outcome: Outcome) -> float | None:
    """A run that lost the separation by its end has not separated."""
    return outcome["separated_at"] if (outcome["metrics"].get("margin") or 0) > 0 else None


def lowest(name: str) -> Figure:
    """The least value that a logged metric took in the course of a run."""

    def figure(outcome: Outcome) -> float:
        from stimtrain.runs.stored_run import load_run

        return float(load_run(outcome["folder"]).scalars[f"metrics/{name}"][1].min())

    return figure


def each(figure: Figure, form: str = ".0f") -> Column:
    def cell(outcome: Outcome) -> str:
        if outcome.get("status") != "finished":
            return FAILED if outcome else NOT_RUN
        return text(figure(outcome), form)

    return lambda outcomes: ", ".join(map(cell, outcomes))


def count(figure: Figure) -> Column:
    """On how many of the seeds that were run the figure exists."""

    def column(outcomes: Sequence[Outcome]) -> str:
        values = ended(figure, outcomes)
        return f"{sum(map(math.isfinite, values))} of {len(values)}"

    return column


def ranged(figure: Figure, form: str = "g") -> Column:
    return lambda outcomes: spread(ended(figure, outcomes), form)


def known(summary: Callable[[list[float]], float], figure: Figure, form: str) -> Column:
    """A summary of the seeds that have the figure: for costs, whose absence is no failure."""

    def column(outcomes: Sequence[Outcome]) -> str:
        values = list(filter(math.isfinite, ended(figure, outcomes)))
        return format(summary(values), form) if values else ""

    return column


def if_measured(name: str, column: Column) -> Column:
    """Blank for tasks that have no such metric."""
    return lambda outcomes: column(outcomes) if any(name in o.get("metrics", ()) for o in outcomes) else ""


def ended(figure: Figure, outcomes: Sequence[Outcome]) -> list[float]:
    """The figure of every run that has ended, infinite where it failed or never got there."""
    values = (figure(o) if o["status"] == "finished" else None for o in outcomes if o)
    return [math.inf if value is None else value for value in values]


def spread(values: Sequence[float], form: str = "g") -> str:
    """The median, and the range in brackets if there is one."""
    middle, low, high = (text(pick(values), form) for pick in (statistics.median, min, max))
    return middle if low == high else f"{middle} ({low} to {high})"


def text(value: float | None, form: str) -> str:
    return NEVER if value is None or not math.isfinite(value) else format(value, form)
