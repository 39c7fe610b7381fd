"""Figures that compare the runs of one task. Runs that differ only in their seed form a group."""

import re
from collections.abc import Sequence

import numpy as np

from stimtrain.report.drawing.chart import Chart
from stimtrain.report.drawing.markup import FULL, HALF, THIRD, Html, card, count, legend, table, tag
from stimtrain.report.drawing.pictures import evenly, fold, picture
from stimtrain.report.drawing.style import (
    BLUE,
    GREEN,
    ORANGE,
    PALETTE,
    RATE,
    RED,
    SOFT,
    Scale,
    color,
    largest,
)
from stimtrain.report.run.timeline import RELAXATION, cycle_axis
from stimtrain.report.sweep.digest import Series
from stimtrain.report.sweep.jobs import Job
from stimtrain.report.tasks import analyses, association, ring

Groups = dict[str, list[Job]]
MOST_POINTS, MOST_DETAILED, MOST_PICTURES = 250, 12, 4
LONGEST = 38  # characters of a label on an axis

CURVES = {  # scalar: title, axis, whether logarithmic
    "metrics/accuracy": ("Accuracy on the training rows", "accuracy of single trials", False),
    "metrics/margin": ("Margin between lit and dark outputs", f"margin ({RATE})", False),
    "metrics/held_error": ("Pointing error after the cue", "mean error (degrees)", True),
    "dynamics/relaxation_time": ("Relaxation time for the task's inputs", RELAXATION, True),
    "dynamics/relaxation_time_stimulus": ("Relaxation time for the training stimulus", RELAXATION, True),
    "dynamics/relaxation_time_probes": ("Relaxation time for the probes", RELAXATION, True),
    "estimate/error": ("Error of the estimate", "relative error", True),
}


def learning(groups: Groups) -> list[Html | None]:
    caption = (
        "Thin curves are runs and thick ones the mean over seeds, in which a run that has ended keeps "
        "its last value."
    )
    cards = [
        _curves(groups, "cost/task", "Task cost", "cost (dimensionless)", True, caption),
        _endings(groups),
        _finals(groups),
        _held_out(groups),
    ]
    return cards + [
        _curves(groups, name, *entry, "Thin curves are runs, and thick ones the mean over seeds.")
        for name, entry in CURVES.items()
    ]


def representation(groups: Groups) -> list[Html | None]:
    """Q, Q2 and the subspace for each group of an association task."""
    cards: list[Html | None] = []
    for label, jobs in list(groups.items())[:MOST_DETAILED]:
        if not (runs := _series(jobs, "bulk")) or len({rates.shape[1:] for _, rates in runs}) > 1:
            continue
        cards.append(tag("h4", f"{label}: {count(len(runs), 'run')}", class_="span6"))
        names = next(job.digest.task["names"] for job in jobs if job.digest)
        labels = [(f"input {association.quoted(name)}", color(k)) for k, name in enumerate(names)]
        cycles, rates = _aligned(runs)
        q = analyses.overlap(rates, rates[:, :1]).mean(0)
        cards.append(
            _shares(cycles, q, labels, "overlap Q (cosine)").card(
                "Overlap with the initial activity",
                "How much the bulk's response still resembles that of the same network untrained.",
            )
        )
        if len(runs) > 1:
            q2 = analyses.mutual_overlap(rates)
            cards.append(
                _shares(cycles, q2, labels, "overlap Q2 (cosine)").card(
                    "Overlap between seeds",
                    "It would reach 1 if all networks came to the same solution.",
                )
            )
        if outside := _series(jobs, "outside"):
            cycles, shares = _aligned(outside)
            kinds = list(zip(association.OUTSIDE_LABELS, (BLUE, ORANGE), strict=True))
            cards.append(
                _shares(cycles, shares.mean(0), kinds, "share of squared norm").card(
                    "Activity outside the pictures' subspace",
                    "The part of the output that no mix of the target pictures explains.",
                )
            )
    if cards and len(groups) > MOST_DETAILED:
        cards.append(
            tag(
                "p",
                f"The first {MOST_DETAILED} settings are shown. Give stimtrain-report other runs to "
                "see theirs.",
            )
        )
    return cards


def _series(jobs: Sequence[Job], name: str) -> list[Series]:
    found = [job.digest.series[name] for job in jobs if job.digest and name in job.digest.series]
    return [series for series in found if len(series[0])]


def _aligned(runs: Sequence[Series]) -> Series:
    """Shared cycles, and the values [runs, cycles, ...] at them."""
    cycles = np.unique(np.concatenate([cycles for cycles, _ in runs]))
    cycles = cycles[evenly(len(cycles), MOST_POINTS)]
    return cycles, np.stack([analyses.carried_forward(*run, cycles) for run in runs])


def _curves(
    groups: Groups, name: str, title: str, y_label: str, logarithmic: bool, caption: str
) -> Html | None:
    series = {label: _series(jobs, name) for label, jobs in groups.items()}
    everything = [run for runs in series.values() for run in runs]
    if not any(np.isfinite(values).any() for _, values in everything):
        return None
    chart = cycle_axis(max(cycles[-1] for cycles, _ in everything), y_label, HALF, 280)
    for index, (label, runs) in enumerate(series.items()):
        for cycles, values in runs if len(runs) > 1 else ():
            shown = evenly(len(cycles), MOST_POINTS)
            chart.line(cycles[shown], values[shown], color(index), linewidth=0.7, alpha=0.4)
        if runs:
            cycles, values = _aligned(runs)
            entry, is_reused = label + _attractors(groups[label]), index >= len(PALETTE)
            chart.line(cycles, values.mean(0), color(index), entry, dashed=is_reused, zorder=3)
    if logarithmic:
        chart.logarithmic(np.concatenate([values for _, values in everything]))
    return chart.card(title, caption)


def _attractors(jobs: Sequence[Job]) -> str:
    known = [job.attractor for job in jobs if job.attractor is not None]
    return f" (attractor in {sum(known)} of {len(known)})" if known else ""


def _by_setting(groups: Groups, x_label: str) -> tuple[Chart, list[tuple[Job, float]]]:
    """Return a chart with a row for each group, and the height in it of each run."""
    # A label that is too long keeps its values and loses its keys, and then its start.
    names = [label if len(label) <= LONGEST else re.sub(r"[\w.]+=", "", label) for label in groups]
    names = [name if len(name) <= LONGEST else "…" + name[1 - LONGEST :] for name in names]
    left = 36 + 7 * max(map(len, names))
    chart = Chart(x_label, "setting", HALF, max(280, 60 + 20 * len(groups)), left)
    chart.categories("y", np.arange(len(groups)), names, LONGEST)
    chart.axes.set_ylim(len(groups) - 0.5, -0.5)
    return chart, [
        (job, row + offset)
        for row, jobs in enumerate(groups.values())
        for job, offset in zip(jobs, np.linspace(-0.25, 0.25, len(jobs) + 2)[1:-1], strict=True)
    ]


def _shade(job: Job) -> tuple[str, str]:
    known = {"learned": (GREEN, "learned"), "not learned": (RED, "not learned")}
    return known.get(job.outcome, (SOFT, "stopped early"))


def _held_out(groups: Groups) -> Html | None:
    if all(job.metrics.get("test_accuracy") is None for jobs in groups.values() for job in jobs):
        return None
    chart, places = _by_setting(groups, "accuracy of single trials")
    for job, height in places:
        if (accuracy := job.metrics.get("test_accuracy")) is not None:
            interval = [job.metrics["test_accuracy_low"], job.metrics["test_accuracy_high"]]
            chart.line(interval, [height, height], _shade(job)[0], linewidth=1)
            chart.dots([accuracy], [height], *_shade(job), 7)
    chart.axes.set_xlim(0, 1.01)
    return chart.card("Accuracy on held-out rows", "One dot for each run, with its 95% interval.")


def _endings(groups: Groups) -> Html:
    chart, places = _by_setting(groups, "cycles")
    for job, height in places:
        chart.dots([job.cycles_needed or 0], [height], *_shade(job), 7)
    chart.axes.set_xlim(0, 1.05 * max(1, chart.axes.dataLim.x1))
    chart.whole_numbers("x")
    return chart.card(
        "Cycles until learned",
        "One dot for each run. A run that did not learn stands at the cycle where it ended.",
    )


def _finals(groups: Groups) -> Html | None:
    """What the first run of each group ended as."""
    panels, keys = [], []
    finals = {
        label: [job.digest for job in jobs if job.digest and job.digest.final]
        for label, jobs in groups.items()
    }
    everything = [digest.final for digests in finals.values() for digest in digests]
    if not everything:
        return None
    limits = {name: np.array([largest(final[name]) for final in everything]) for name in everything[0]}
    for label, digests in finals.items():
        if not digests:
            continue
        first, cells = digests[0].final, []
        if "outputs" in first:
            shape, keys = digests[0].task["picture_shape"], [association.RATES.key()]
            cells = [
                picture(fold(rates, shape), association.RATES, (48, 70), "output")
                for rates in first["outputs"][:MOST_PICTURES]
            ]
        if "weights" in first:
            scale = Scale.signed("weight", limits["weights"])
            cells, keys = [picture(first["weights"], scale, (110, 110), "weights")], [scale.key()]
        if "fields" in first:
            mean = np.mean([digest.final["fields"] for digest in digests], axis=0)
            cells, keys = [*cells, ring.polar(mean, largest(limits["fields"]))], keys + ring.cue_keys()
        panels.append(
            tag(
                "div",
                tag("div", label + _attractors(groups[label]), class_="axis"),
                table(None, [cells], "gallery"),
            )
        )
    caption = (
        f"The final outputs of each setting's first run, for up to {MOST_PICTURES} inputs."
        if "outputs" in everything[0]
        else "The final weights of each setting's first run"
        + (", and the receptive fields averaged over its seeds." if "fields" in everything[0] else ".")
    )
    return card(
        "Where each setting ended",
        caption,
        tag("div", panels, class_="panels fill"),
        legend(keys),
        width=FULL,
    )


def _shares(cycles: np.ndarray, values: np.ndarray, labels: Sequence[tuple[str, str]], y_label: str) -> Chart:
    chart = cycle_axis(cycles[-1], y_label, THIRD)
    for column, (label, shade) in zip(values.T, labels, strict=False):
        chart.line(cycles, column, shade, label)
    chart.axes.set_ylim(0, 1.1 * largest(values))
    return chart
