"""The page that compares runs. Runs that differ only in their seed form a group."""

import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from stimtrain.monitoring.pictures import evenly
from stimtrain.monitoring.summary import weighting
from stimtrain.report import drawing
from stimtrain.report.drawing import PALETTE, color
from stimtrain.report.jobs import Job, results, swept_settings
from stimtrain.report.render import render
from stimtrain.report.replay import Series
from stimtrain.report.tasks import analyses

MOST_POINTS = 250


def sweep_page(jobs: Sequence[Job], out_dir: Path) -> str:
    swept, runs = swept_settings(jobs), results(jobs).infer_objects()
    runs["job"], runs["link"] = jobs, [_link(job, out_dir) for job in jobs]
    runs["learned"] = runs["outcome"] == "learned"
    runs["needed"] = runs["cycles"] - runs["upkeep_cycles"]
    runs["held_out"] = runs.get("metrics.test_accuracy", np.nan)
    for name in ("accuracy", "readout_accuracy"):
        runs[name] = runs.get(f"metrics.{name}", np.nan)
    tasks = dict.fromkeys(job.task for job in jobs if job.task)
    by_setting = runs.groupby(list(swept.T.values), sort=False) if swept.size else ()
    return render(
        "sweep.html",
        runs=runs,
        swept=swept,
        values={key: _in_order(swept[key]) for key in swept},
        overall=_summed_up(runs),
        groups={setting: _summed_up(members) for setting, members in by_setting},
        weighting=" or ".join(sorted({weighting(job.result) for job in jobs if job.task})),
        tasks={task: _series([job for job in jobs if job.task == task]) for task in tasks},
        curves=curves,
    )


def _summed_up(runs: pd.DataFrame) -> dict[str, float]:
    learned, finished = runs[runs["learned"]], runs[runs["status"] == "finished"]
    return {
        "runs": len(runs),
        "learned": len(learned),
        "unfinished": len(runs) - len(finished),
        "cycles": learned["needed"].median(),
        "most_cycles": learned["needed"].max(),
        "minutes": learned["tissue_minutes"].median(),
        "wall_seconds": finished["wall_seconds"].median(),
        **{name: runs[name].dropna().median() for name in ("held_out", "accuracy", "readout_accuracy")},
    }


def _in_order(values: pd.Series) -> list[str]:
    """Return the different `values`, with numbers in rising order."""
    known = values.dropna().drop_duplicates()
    return list(known.sort_values(key=lambda texts: pd.to_numeric(texts, errors="coerce"), kind="stable"))


def _link(job: Job, out_dir: Path) -> str:
    page = job.folder.resolve() / "report.html"
    if not page.is_file() or page.drive != out_dir.resolve().drive:
        return ""
    return quote(Path(os.path.relpath(page, out_dir.resolve())).as_posix())


def _series(jobs: Sequence[Job]) -> dict[str, dict[str, list[Series]]]:
    """Return the series of one task's runs, by name and then by group, with the bulk's Q and Q2."""
    swept = swept_settings(jobs)
    labels = [", ".join(map("{}={}".format, swept, setting)) or "all seeds" for setting in swept.values]
    # Every series lists every group, so that a group has one colour in all figures.
    found: dict[str, dict[str, list[Series]]] = defaultdict(lambda: {label: [] for label in labels})
    for job, label in zip(jobs, labels, strict=True):
        for name, series in job.series.items():
            found[name][label].append(series)
    for label, bulks in found.get("bulk", {}).items():
        found["Q"][label] = [(cycles, analyses.overlap(rates, rates[0]).mean(1)) for cycles, rates in bulks]
        if len(bulks) > 1 and len({rates.shape[1:] for _, rates in bulks}) == 1:
            cycles, rates = _aligned(bulks)
            found["Q2"][label] = [(cycles, analyses.mutual_overlap(rates).mean(1))]
    return found


def _aligned(runs: Sequence[Series]) -> Series:
    """Return shared cycles, and the values [runs, cycles, ...] at them."""
    cycles = np.unique(np.concatenate([cycles for cycles, _ in runs]))
    cycles = cycles[evenly(len(cycles), MOST_POINTS)]
    return cycles, np.stack([analyses.carried_forward(*run, cycles) for run in runs])


def curves(ax: Axes, groups: dict[str, list[Series]], y_label: str) -> None:
    for index, (label, runs) in enumerate(groups.items()):
        for cycles, values in runs if len(runs) > 1 else ():
            shown = evenly(len(cycles), MOST_POINTS)
            ax.plot(cycles[shown], values[shown], color=color(index), linewidth=0.7, alpha=0.4)
        if runs:
            cycles, values = _aligned(runs)
            line = "-" if index < len(PALETTE) else "--"
            ax.plot(cycles, values.mean(0), line, color=color(index), label=label, zorder=3)
    ax.set(xlabel="cycle", ylabel=y_label, xlim=(0, None))
    ax.locator_params("x", integer=True)
    drawing.logarithmic(ax)
