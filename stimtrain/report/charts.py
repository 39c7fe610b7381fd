"""The charts of any run, whatever its task."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from stimtrain.monitoring import pictures
from stimtrain.monitoring.pictures import RATE, Picture, Scale, largest
from stimtrain.report import drawing
from stimtrain.report.drawing import BLUE, DASHED, FAINT, GREEN, INK, ORANGE, PURPLE, RED, SOFT, color
from stimtrain.report.replay import Replay, Series
from stimtrain.rig.gate import UNLABELLED
from stimtrain.training.diagnostics import CellMap

THINNEST_BAND, GAP = 0.09, 0.04  # of a raster, as shares of all its rows
MOST_NAMED = 16
BLOCKS = {"E to E": RED, "E to I": ORANGE, "I to E": BLUE, "I to I": PURPLE}


def timeline(ax: Axes, replay: Replay, y_label: str) -> None:
    """Set `ax` up over the run's cycles, with its upkeep shaded."""
    ax.set(xlabel="cycle", ylabel=y_label, xlim=(0, max(replay.n_cycles, 1)))
    ax.locator_params("x", integer=True)
    if replay.upkeep_from is not None:
        label = "upkeep" if replay.run.settings.get("upkeep_stimulation", True) else "rest"
        ax.axvspan(replay.upkeep_from, replay.n_cycles, color="#d9efe5", linewidth=0, zorder=0, label=label)


def curves(
    ax: Axes, replay: Replay, series: dict[str, Series], y_label: str, levels: dict | None = None
) -> None:
    """Draw the `series` by their labels, against `levels`, which map to labels, or else on a log scale."""
    timeline(ax, replay, y_label)
    for index, (label, (cycles, values)) in enumerate(series.items()):
        ax.plot(cycles, values, "o-" if len(cycles) == 1 else "-", color=color(index), label=label)
    for level, label in (levels or {}).items():
        ax.axhline(level, color=SOFT, label=label, **DASHED)
    if levels is None:
        drawing.logarithmic(ax)


def cost(ax: Axes, replay: Replay) -> None:
    series = replay.logged({"cost/task": "task cost", "cost/regularization": "regularization cost"})
    nonzero = {label: (cycles, costs) for label, (cycles, costs) in series.items() if costs.any()}
    curves(ax, replay, nonzero, f"cost ({replay.score_source})")
    if (separated_at := replay.result["separated_at"]) is not None:
        ax.axvline(separated_at, color=GREEN, label="first separated", **DASHED)


def inner_objective(ax: Axes, replay: Replay) -> None:
    traces, start = replay.run.inner_objective, 0
    shades = colormaps["viridis"](np.linspace(0, 0.8, len(traces)))
    for cycle, shade in zip(sorted(traces), shades, strict=True):
        label = f"cycle {cycle}" if cycle in (min(traces), max(traces)) else None
        ax.plot(start + np.arange(len(traces[cycle])), traces[cycle], color=shade, label=label)
        start += len(traces[cycle])
    ax.set(xlabel="optimisation step, cycle after cycle", ylabel="objective (dimensionless)")
    drawing.logarithmic(ax)


def minutes(ax: Axes, replay: Replay) -> None:
    spent, total = dict(replay.result["minutes_by_phase"]), replay.result["tissue_minutes"]
    if (rest := total - sum(spent.values())) > 1e-6:  # a killed run's journal is ahead of result.json
        spent[UNLABELLED] = spent.get(UNLABELLED, 0) + rest
    bars = ax.barh(range(len(spent)), list(spent.values()), 0.65, color=[*map(color, range(len(spent)))])
    ax.bar_label(bars, [f"{part:,.1f} ({part / total:.0%})" for part in spent.values()], padding=6, color=INK)
    drawing.categories(ax.yaxis, list(spent))
    ax.set(xlabel="minutes of tissue time", xlim=(0, 1.35 * max(spent.values())), ylim=(len(spent), -1))
    ax.grid(False)


def protocol(ax: Axes, replay: Replay) -> None:
    sent, rows, groups = replay.run.stimulation, "neurons", replay.populations()
    if replay.run.electrode_count is not None:
        is_input = np.isin(np.arange(sent.shape[1]), replay.task.get("input_channels", ()))
        rows, groups = "electrodes", {"input": np.flatnonzero(is_input), "other": np.flatnonzero(~is_input)}
    scale = Scale.signed(f"stimulation ({RATE})", np.array(replay.run.stimulation_range))
    _raster(ax, replay, sent, scale, rows, groups)


def recordings(ax: Axes, replay: Replay) -> None:
    rates = replay.run.rates
    _raster(ax, replay, rates, Scale.positive(f"rate ({RATE})", rates), "neurons", replay.populations())
    if gaps := np.isnan(rates).mean():  # which are transparent
        ax.axvspan(0, replay.n_cycles, color=FAINT, zorder=-1, label=f"not recorded ({gaps:.1%})")


def _raster(
    ax: Axes, replay: Replay, values: np.ndarray, scale: Scale, rows: str, groups: dict[str, np.ndarray]
) -> None:
    """Draw `values` [cycles, neurons or electrodes], with a band for each of the `groups`."""
    top, ticks = 0.0, {}
    for name, members in groups.items():
        if len(members):
            bottom = top + max(len(members) / values.shape[1], THINNEST_BAND)
            extent = (0, replay.n_cycles, bottom, top)
            drawing.image(ax, Picture(values[:, members].T, scale, "cycle", rows, extent))
            ticks[(top + bottom) / 2], top = f"{len(members)} {name}", bottom + GAP
    ax.set(ylim=(top - GAP, 0), yticks=[*ticks], yticklabels=ticks.values())
    ax.tick_params("y", length=0)
    if replay.upkeep_from is not None:
        ax.axvline(replay.upkeep_from, color=GREEN, linewidth=2, label="training ends")


def weights(ax: Axes, replay: Replay, less: np.ndarray | float = 0, label: str = "weight") -> None:
    drawing.image(ax, pictures.weights(replay.weights - less, label))
    names = replay.task.get("cell_names") or (replay.task["kind"] == "structure" and replay.task["names"])
    if names and len(names) <= MOST_NAMED:
        drawing.categories(ax.yaxis, names, MOST_NAMED, longest=8)
        ax.set(xticks=[], xlabel="from neuron (in the same order)")


def histogram(ax: Axes, replay: Replay) -> None:
    first, final, bound = replay.run.snapshots[0], replay.weights, replay.run.bound
    edges = 1.08 * max(bound or 0, largest(final)) * np.linspace(-1, 1, 41)
    exists, types = (first != 0) | (final != 0), np.where(replay.inhibitory, "I", "E")
    ax.hist(first[exists], list(edges), histtype="stepfilled", color="#dfe3ea", label="all, at first")
    for label, shade in BLOCKS.items():
        if (block := exists & (types == label[0]) & (types == label[-1])[:, None]).any():
            counts = np.histogram(final[block], edges)[0]
            ax.plot(edges.repeat(2)[1:-1], counts.repeat(2), color=shade, label=label, linewidth=1.3)
    drawing.logarithmic(ax)
    for side in (-bound, bound) if bound else ():
        ax.axvline(side, color=SOFT, label="soft bound", **DASHED)
    ax.set(xlabel="weight (dimensionless)", ylabel="synapses")
    ax.set_ylim(bottom=0.6)


def gains(ax: Axes, replay: Replay, cells: CellMap) -> None:
    truth = CellMap.of(replay.run.diagnostics, "true_reach")
    for index, (name, members) in enumerate(replay.populations().items()):
        if truth:
            drawing.match(ax, truth.gains[members], cells.gains[members], color(index), name)
        else:
            drawing.dots(ax, members, cells.gains[members], color(index), name)
    ax.set(xlabel="true gain" if truth else "channel", ylabel="estimated gain")
