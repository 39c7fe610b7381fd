"""Where the tissue's time went."""

import numpy as np

from stimtrain.report.drawing.chart import Chart
from stimtrain.report.drawing.markup import HALF, Html
from stimtrain.report.drawing.style import INK, color
from stimtrain.report.run.replay import Replay
from stimtrain.report.run.timeline import timeline
from stimtrain.rig.gate import UNLABELLED


def cards(replay: Replay) -> list[Html | None]:
    """Return the total of each phase and how they added up, or nothing if the run labelled no time."""
    spent = dict(replay.run.result.get("minutes_by_phase") or {})
    if not spent:
        return []
    # A rig's journal is ahead of result.json if the run was killed.
    if (rest := replay.run.result["tissue_minutes"] - sum(spent.values())) > 1e-6:
        spent[UNLABELLED] = spent.get(UNLABELLED, 0) + rest
    return [totals(spent), over_time(replay, list(spent))]


def totals(spent: dict[str, float]) -> Html:
    chart, total = Chart("minutes of tissue time", "", HALF, left=100), sum(spent.values())
    for row, minutes in enumerate(spent.values()):
        chart.axes.barh(row, minutes, height=0.65, color=color(row))
        label = f"{minutes:,.1f} ({minutes / total:.0%})"
        chart.axes.annotate(label, (minutes, row), (6, 0), textcoords="offset points", color=INK, va="center")
    chart.categories("y", np.arange(len(spent)), list(spent))
    chart.axes.set(xlim=(0, 1.35 * max(spent.values())), ylim=(len(spent) - 0.4, -0.6))
    chart.axes.grid(False)
    return chart.card(
        "Where the minutes went",
        f"All {total:,.1f} minutes, by what each stimulus or probe was for. Computing is not counted.",
    )


def over_time(replay: Replay, phases: list[str]) -> Html | None:
    if not replay.n_cycles:
        return None
    chart, cycles = timeline(replay, "minutes so far", HALF), np.arange(replay.n_cycles + 1)
    below = np.zeros(len(cycles))
    for row, phase in enumerate(phases):
        if logged := replay.run.scalars.get(f"minutes/{phase}"):
            above = below + np.interp(cycles, *logged, left=0)
            chart.axes.fill_between(cycles, below, above, color=color(row), linewidth=0)
            chart.name(phase, color(row), "block")
            below = above
    chart.axes.set_ylim(bottom=0)
    return chart.card(
        "Minutes over the run", "The same, as it added up. The first probes come before cycle 1."
    )
