"""How a run came out, in the words that both the terminal and the report use.

`result` is always what result.json holds.
"""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from stimtrain.monitoring.pictures import fold
from stimtrain.training.result import Result, ignition_forecast

ESTIMATED, SIMULATED = "estimated", "simulated"
MOST_PICTURES, WIDTH = 24, 78
FULL_SHADE = 0.05  # a rate; that of a learned lit output is just below it

Figures = Mapping[str, Any]


def outcome(result: Figures) -> str:
    """Return learned or not learned, or the status of a run that has not finished."""
    if result["status"] != "finished":
        return str(result["status"])
    return "learned" if result["success"] else "not learned"


def headline(result: Figures) -> str:
    ending, upkeep = outcome(result), result["upkeep_cycles"]
    if ending == "learned" and upkeep:
        return f"learned after {count(result['cycles'] - upkeep, 'cycle')}, and holds {upkeep:,} later"
    if ending == "not learned" and result["learned_lost_at"] is not None:
        ending = "no longer learned"
    return f"{ending} after {count(result['cycles'], 'cycle')}"


def causes(result: Figures) -> list[str]:
    """Say why a run is no success."""
    return [*filter(None, [result["error"], result["reason"] and f"Reason: {result['reason']}."])]


def metrics_by_source(result: Figures) -> dict[str, dict[str, float]]:
    """Group the metrics by whether they were recorded, estimated or simulated."""
    groups: dict[str, dict[str, float]] = {}
    for name, value in result["metrics"].items():
        if not (name.startswith("test_") and _held_out(result["metrics"])):  # see `findings`
            groups.setdefault(result["metric_sources"][name], {})[name] = value
    return groups


def _held_out(metrics: Figures) -> str | None:
    """Return the name of the score that was recorded on held-out rows, with its interval."""
    return next((name[5:-4] for name in metrics if name.startswith("test_") and name.endswith("_low")), None)


def weighting(result: Figures) -> str:
    """Say what an accuracy is the mean of."""
    return f"{'classes' if result.get('classes_count_equally', True) else 'rows'} count equally"


def findings(result: Figures) -> list[str]:
    """Say what the recordings showed, and how long what was learned lasts."""
    lines, metrics = [], result["metrics"]
    if score := _held_out(metrics):
        middle, low, high = (metrics[f"test_{score}{end}"] for end in ("", "_low", "_high"))
        interval = f"95% interval {low:.2f} to {high:.2f}"
        lines.append(f"Recorded {score} on held-out rows {middle:.2f} ({interval}).")
    if sendings := int(metrics.get("test_sendings", 0)):
        lines.append(f"They were sent {'once' if sendings == 1 else f'{sendings} times'}.")
    if bursts := metrics.get("test_bursts"):
        lines.append(f"That is without the {bursts:.0f} of their trials that held a burst.")
    if "accuracy_before" in metrics:
        lines.append(f"Accuracies are of single trials, and {weighting(result)}.")
    if (readout := metrics.get("readout_accuracy")) is not None and "accuracy" in metrics:
        own = f"On training rows the tissue itself now scores {metrics['accuracy']:.2f}"
        lines.append(f"{own}, and a trained readout of the untrained tissue {readout:.2f}.")
    if result["success"] and (confidence := result["confidence"]):
        lines.append(f"Fresh recordings confirm it with a confidence of {min(confidence, 0.999):.1%}.")
    spans = [
        f"{f'at least {minutes:g} min' if minutes else 'under a cycle'} {when.replace('_', ' ')}"
        for when in ("at_rest", "in_use")
        if (minutes := result[f"lasts_{when}_minutes"]) is not None
    ]
    if spans:
        lines.append(f"By the simulator, it goes on passing for {' and '.join(spans)}.")
    if upkeep := result["upkeep_cycles"]:
        strength = f"a mean absolute stimulation of {result['upkeep_mean_stimulation']:.3g}"
        lines.append(f"Upkeep: {count(upkeep, 'more cycle')} at {strength}.")
    return lines


def cautions(result: Figures) -> list[str]:
    """Say what went amiss, or limits the verdict."""
    lines, learned_at = [], result["learned_at"]
    if result["success"] and learned_at is None:
        lines.append("The recordings never confirmed it, so on living tissue it would not count as learned.")
    if learned_at is not None and (lost_at := result["learned_lost_at"]):
        lines.append(f"It counted as learned at cycle {learned_at:,}, but did not pass at cycle {lost_at:,}.")
    if overlap := result["metrics"].get("test_overlap"):
        lines.append(f"Training rows include {overlap:,.0f} of the held-out rows, which flatters the score.")
    if lost_at := result["separated_lost_at"]:
        lines.append(f"The outputs stopped being separated at cycle {lost_at:,}.")
    for name, noun, cause in (("bursts", "trial", "with a burst"), ("gaps", "reading", "not recorded")):
        if amount := result["left_out"].get(name):
            lines.append(f"The last test left out {count(amount, noun)} {cause}.")
    if result["lost_channels"]:
        lines.append(f"Left out: {'; '.join(result['lost_channels'])}.")
    if result["quietings"]:
        lines.append(f"The tissue fired too much, and was quieted {count(result['quietings'], 'time')}.")
    if (minutes := result["ignites_in_minutes"]) is not None:
        lines.append(ignition_forecast(minutes))
    return lines


def closing_lines(result: Result, description: dict[str, Any]) -> list[str]:
    """Return the few lines that end a run. The first can stand alone."""
    figures = result.summary()
    verdict = (
        f"{headline(figures).capitalize()} (judged on {result.judged_on}): {result.tissue_minutes:,.1f} "
        f"minutes of tissue time, {duration(result.wall_seconds)} of wall time."
    )
    lines = [" ".join([verdict, *causes(figures)])]
    for source, metrics in metrics_by_source(figures).items():
        listed = ", ".join(f"{name.replace('_', ' ')} {value:.3g}" for name, value in metrics.items())
        lines.append(f"{source.capitalize()}: {listed}")
    lines += findings(figures) + cautions(figures)
    if result.responses is not None and "lit" in description:
        source = ESTIMATED if result.weights is None else SIMULATED
        lines += ["", f"The outputs, as {source}:", *drawn_outputs(result.responses[-1], description), ""]
    if result.folder:
        lines.append(f"Files: {result.folder}")
    return lines


def drawn_outputs(responses: np.ndarray, description: dict[str, Any]) -> list[str]:
    """Return each pattern's picture under its name, in shades that need no colour."""
    shades = "·░▒▓█" if (sys.stdout.encoding or "").lower().startswith("utf") else ".:+*#"
    shares = np.nan_to_num(fold(responses / FULL_SHADE, description["picture_shape"])).clip(0, 0.99)
    blocks = [
        ["".join(c if c.isprintable() else "?" for c in name[:16])]
        + ["".join(2 * shades[int(share * len(shades))] for share in row) for row in picture]
        for name, picture in zip(description["names"][:MOST_PICTURES], shares, strict=False)
    ]
    width = 3 + max(len(line) for block in blocks for line in block)
    abreast = max(1, WIDTH // width)
    lines = [
        "  " + "".join(part.ljust(width) for part in parts).rstrip()
        for first in range(0, len(blocks), abreast)
        for parts in zip(*blocks[first : first + abreast], strict=True)
    ]
    return lines + [f"  and {len(shares) - len(blocks)} more"] * (len(shares) > len(blocks))


def count(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
