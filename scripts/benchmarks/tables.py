"""The tables whose rows are runs of the command, by the names that mark them in the docs."""

from collections.abc import Sequence

from benchmarks.cases import Case
from benchmarks.columns import (
    Column,
    Figure,
    false_claims,
    field,
    if_learned,
    known,
    learned_on,
    metric,
    ranged,
)
from benchmarks.jobs import Workspace

Row = dict[str, str]


def _after_rest(minutes: float) -> Figure:
    def figure(outcome: dict) -> float:
        from benchmarks.rest import accuracy_after_rest  # torch is slow to import

        return accuracy_after_rest(outcome["folder"], minutes)

    return figure


def _highest_rate(outcome: dict) -> float:
    """A culture keeps its own. The exact model's is that of the cycles, and of the trials after each."""
    from stimtrain import load_run

    run = load_run(outcome["folder"])
    seen = max(run.rates.max(initial=0), run.scalars["metrics/highest_rate"][1].max())
    return outcome["metrics"].get("peak_rate", seen)


def _ridge(outcome: dict) -> float | None:
    from stimtrain import load_run  # torch is slow to import
    from stimtrain.tasks.explained import ridge_r2

    return ridge_r2(load_run(outcome["folder"]).task)[1]


def _without_episodes(outcome: dict) -> float:
    return outcome["tissue_minutes"] - outcome["minutes_by_phase"].get("episodes", 0)


RETURNS = {
    "Return": "return",
    "Later": "later_return",
    "Untrained": "return_before",
    "Teacher": "teacher_return",
}
LEARNED = {"Learned on": learned_on}
CYCLES = {"Cycles": ranged(if_learned("learned_at"))}
MINUTES = {"Minutes": ranged(if_learned("tissue_minutes"), ".0f")}
USED = {"Minutes used": known(field("tissue_minutes"), ".0f")}
ACCURACY = {"Accuracy": known(metric("accuracy"), ".2f")}
HELD_OUT = {"Held-out accuracy": known(metric("test_accuracy"), ".2f")}
CPU = {"CPU time (s)": known(field("cpu_seconds"), ".0f")}
MARGIN = {"Margin": known(metric("margin"), ".3f")}
CLAIMS = {"False claims": false_claims}
PEAK = {"Highest rate": known(metric("peak_rate"), ".2f")}

TABLES: dict[str, dict[str, Column]] = {
    "tasks": LEARNED | CYCLES | MINUTES | CPU,
    "data": LEARNED | HELD_OUT | USED | CPU,
    "lasting": LEARNED | CYCLES | {"Minutes lasted": known(field("lasts_at_rest_minutes"), "g")},
    "rest": {
        **LEARNED,
        **USED,
        "Before the rest": known(_after_rest(0), ".2f"),
        "After it": known(_after_rest(30), ".2f"),
    },
    "mature": LEARNED | ACCURACY | HELD_OUT | USED | CLAIMS | PEAK,
    "comparison": ACCURACY | {"Readout": known(metric("readout_accuracy"), ".2f")} | HELD_OUT | USED,
    "memory": {
        **LEARNED | ACCURACY | USED | CLAIMS,
        "Minutes lasted": known(field("lasts_at_rest_minutes"), "g"),
        "Highest rate": known(_highest_rate, ".2f"),
    },
    "unknown": LEARNED | USED | MARGIN | CLAIMS | PEAK,
    "young": LEARNED | USED | MARGIN | CLAIMS | PEAK,
    "control": {
        **LEARNED,
        **{title: known(metric(name), ".0f") for title, name in RETURNS.items()},
        "Minutes": known(_without_episodes, ".0f"),
    },
    "regression": {
        **LEARNED,
        "R²": known(metric("test_r2"), ".2f"),
        "Ridge": known(_ridge, ".2f"),
        **USED,
        **CLAIMS,
    },
    "harder": LEARNED | CYCLES | MINUTES | MARGIN | CLAIMS,
}


def render(space: Workspace, table: str, cases: Sequence[Case], by_seed: bool = False) -> str | None:
    """Return a row for each case that has been run, or for each of its seeds; None if there is none."""
    rows = []
    for case in (case for case in cases if table in case.tables):
        ended = {seed: outcome for seed, outcome in enumerate(space.outcomes(case)) if outcome}
        groups = [({"Case": case.name, "Seed": str(seed)}, [outcome]) for seed, outcome in ended.items()]
        if ended and not by_seed:
            groups = [({"Case": case.name, "Overrides": f"`{case.own}`"}, list(ended.values()))]
        rows += [head | {name: cell(group) for name, cell in TABLES[table].items()} for head, group in groups]
    return markdown(rows) if rows else None


def markdown(rows: Sequence[Row]) -> str:
    header = list(dict.fromkeys(name for row in rows for name in row))
    lines = [header, *([row.get(name, "") for name in header] for row in rows)]
    titles, *body = (f"| {' | '.join(line)} |" for line in lines)
    return "\n".join([titles, "|---" * len(header) + "|", *body])
