"""The few lines that end a run."""

import sys
from typing import Any

import numpy as np

from stimtrain.monitoring.pictures import output_pictures
from stimtrain.training.result import Result

MOST_PICTURES, WIDTH = 24, 78
LEFT_OUT = {"bursts": "trials with a burst", "gaps": "readings that were not recorded"}


def closing_lines(result: Result, description: dict[str, Any]) -> list[str]:
    cycles = result.cycles - result.upkeep_cycles if result.success else result.cycles
    verdict = "Learned" if result.success else "Not learned"
    if result.learned_lost_at is not None and not result.success:
        verdict = f"Learned at cycle {result.learned_at}, but no longer"
    metrics = dict(result.metrics)
    accuracy = _take_accuracy(metrics)
    lines = [
        f"{verdict} after {cycles} cycles (judged on {result.judged_on}): "
        f"{result.tissue_minutes:,.1f} minutes of tissue time, {_duration(result.wall_seconds)} of wall time."
        + (f" Reason: {result.reason}." if result.reason else ""),
    ]
    if metrics:
        lines.append(", ".join(f"{name.replace('_', ' ')} {value:.3g}" for name, value in metrics.items()))
    lines += accuracy
    if result.success and result.confidence:
        lines.append(f"Fresh recordings confirm it with a confidence of {min(result.confidence, 0.999):.1%}.")
    elif result.success and result.learned_at is None:
        lines.append("The recordings never confirmed it, so on living tissue it would not count as learned.")
    if left_out := [f"{count} {LEFT_OUT[name]}" for name, count in result.left_out.items() if count]:
        lines.append(f"The test left out {' and '.join(left_out)}.")
    lasting = {"at rest": result.lasts_at_rest_minutes, "in use": result.lasts_in_use_minutes}
    if spans := [f"{_span(minutes)} {when}" for when, minutes in lasting.items() if minutes is not None]:
        lines.append(f"It goes on passing for {' and '.join(spans)}.")
    if result.quietings:
        lines.append(f"Recordings above limits.rate, after which the tissue was quieted: {result.quietings}.")
    if result.lost_channels:
        lines.append(f"Left out: {'; '.join(result.lost_channels)}.")
    if result.upkeep_cycles:
        kept = [_kept("learned", result.learned_lost_at)]
        if result.separated_at is not None:
            kept.append(_kept("separated", result.separated_lost_at))
        lines.append(
            f"Upkeep: {result.upkeep_cycles} more cycles at a mean absolute stimulation of "
            f"{result.upkeep_mean_stimulation:.3g}; {', '.join(kept)}."
        )
    if result.responses is not None and "lit" in description:
        lines += ["", *drawn_outputs(result.responses[-1], description), ""]
    if result.folder:
        lines.append(f"Files: {result.folder}")
    return lines


def drawn_outputs(responses: np.ndarray, description: dict[str, Any]) -> list[str]:
    """Each pattern's picture under its name, in shades that need no colour."""
    shades = "·░▒▓█" if (sys.stdout.encoding or "").lower().startswith("utf") else ".:+*#"
    levels = (output_pictures(responses, description) * len(shades)).astype(int).clip(max=len(shades) - 1)
    blocks = [
        ["".join(c if c.isprintable() else "?" for c in name[:16])]
        + ["".join(2 * shades[level] for level in row) for row in picture]
        for name, picture in zip(description["names"][:MOST_PICTURES], levels, strict=False)
    ]
    width = 3 + max(len(line) for block in blocks for line in block)
    abreast = max(1, WIDTH // width)
    lines = [
        "  " + "".join(part.ljust(width) for part in parts).rstrip()
        for first in range(0, len(blocks), abreast)
        for parts in zip(*blocks[first : first + abreast], strict=True)
    ]
    return lines + [f"  and {len(levels) - len(blocks)} more"] * (len(levels) > len(blocks))


def _take_accuracy(metrics: dict[str, float]) -> list[str]:
    """Take a classification's recorded accuracies out of `metrics`, and return them as a line."""
    if not {"accuracy", "accuracy_before"} <= set(metrics):
        return []
    now, before = metrics.pop("accuracy"), metrics.pop("accuracy_before")
    line = f"Accuracy on single trials: {now:.2f} ({before:.2f} before training)"
    if "test_accuracy" in metrics:
        middle, low, high = (metrics.pop(f"test_accuracy{end}") for end in ("", "_low", "_high"))
        line += f"; on held-out rows {middle:.2f} (95% interval {low:.2f} to {high:.2f})"
    if bursts := metrics.pop("test_bursts", 0):
        line += f", without the {bursts:.0f} of their trials that held a burst"
    return [line + "."]


def _span(minutes: float) -> str:
    return f"at least {minutes:g} min" if minutes else "under a cycle"


def _kept(what: str, lost_at: int | None) -> str:
    return f"{what} throughout" if lost_at is None else f"first not {what} at cycle {lost_at}"


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
