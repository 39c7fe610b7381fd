"""The paper's evidence for a ring attractor: cued receptive fields, averaged over trainings (its Fig. 6)."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from stimtrain.model.fixed_point import Solver
from stimtrain.report.tasks.ring import CUES
from stimtrain.runs.stored_run import StoredRun

STAGES = (0.0, 0.1, 0.3, 0.75)  # as shares of the run
_WAIT = Solver(tolerance=1e-6, max_steps=600, strict=False)  # 300 tau_n, as in the ring's own test


def cued_responses(run: StoredRun, weights: np.ndarray) -> np.ndarray:
    """Return the excitatory neurons' rates [cues, excitatory] under each cue."""
    matrix, cues = (torch.tensor(part, dtype=torch.float32) for part in (weights, run.task["inputs"]))
    return _WAIT(matrix, cues, run.activation).rates[:, : run.task["n_excitatory"]].numpy()


def bump_offsets(rates: np.ndarray, angles: np.ndarray, cues: np.ndarray) -> np.ndarray:
    """Degrees from each cue's angle to the population vector of its `rates` [cues, neurons]."""
    return np.degrees(np.angle((rates @ np.exp(1j * angles)) * np.exp(-1j * cues)))


def pointing_error(fields: np.ndarray) -> float:
    """Return the mean angle, in degrees, between each cue and its bump in `fields` [cues, excitatory]."""
    angles = 2 * np.pi * np.arange(len(fields)) / len(fields)
    return float(np.abs(bump_offsets(fields, angles, angles)).mean())


def draw_fields(runs: Sequence[StoredRun], file: Path) -> list[dict[str, str]]:
    """Draw the averaged fields at `STAGES` beside the target's, and return a row of figures for each."""
    longest, panels = max((run.snapshot_cycles for run in runs), key=max), {}
    for cycle in sorted({longest[np.abs(longest - share * longest[-1]).argmin()] for share in STAGES}):
        matrices = [run.snapshots[np.abs(run.snapshot_cycles - cycle).argmin()] for run in runs]
        panels[f"cycle {cycle}"] = np.array(list(map(cued_responses, runs, matrices)))
    if "target" in runs[0].task:  # a ring that is trained by its function has none
        panels["target"] = cued_responses(runs[0], runs[0].task["target"])[None]
    _figure(panels, len(runs)).savefig(file, dpi=110)
    return [
        {
            "Fields at": title,
            "Peak of the mean": f"{fields.mean(0).max(1).mean():.2f}",
            "Error of the mean (degrees)": f"{pointing_error(fields.mean(0)):.0f}",
            "Median error of one training": f"{np.median(list(map(pointing_error, fields))):.0f}",
        }
        for title, fields in panels.items()
    ]


def _figure(panels: dict[str, np.ndarray], trainings: int) -> Figure:
    """`panels` holds responses [trainings, cues, excitatory] by title."""
    figure = Figure(figsize=(2.1 * len(panels), 3.0), layout="constrained")
    rim = 1.05 * max(responses.max() for responses in panels.values())
    all_axes = figure.subplots(1, len(panels), subplot_kw={"projection": "polar"}, squeeze=False)[0]
    for axes, (title, responses) in zip(all_axes, panels.items(), strict=True):
        n = responses.shape[-1]
        around = np.arange(n + 1)
        for turn, shade in CUES:
            cue = round(turn * n)
            angles, rates = 2 * np.pi * around / n, responses[:, cue, around % n]
            axes.plot(angles, rates.T, color=shade, linewidth=0.4, alpha=0.35)
            axes.plot(angles, rates.mean(0), color=shade, linewidth=2)
            axes.plot(angles[cue], rim, "o", color=shade, clip_on=False)
        axes.set(title=title, ylim=(0, rim), xticks=[], yticks=[])
    figure.supxlabel(
        f"Rates of the excitatory neurons under three cues (dots). The rim is {rim:.2f} r_max.\n"
        f"Thick lines are the mean of {trainings} trainings, and thin lines each one.",
        fontsize=10,
    )
    return figure
