"""One small PNG of an association run, for a README or a slide: python -m stimtrain.report.cover RUN PNG."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from stimtrain.errors import InputError
from stimtrain.report.drawing.chart import shorten
from stimtrain.report.drawing.pictures import fold
from stimtrain.report.drawing.style import INK, RATE, SIGNED, styled
from stimtrain.report.run.replay import Replay
from stimtrain.report.run.verdict import headline
from stimtrain.report.tasks.association import RATES, stage_cycles
from stimtrain.runs.stored_run import StoredRun, load_run

MOST_PATTERNS, DOTS_PER_INCH = 4, 130


def write_cover(folder: Path, target: Path) -> None:
    run = load_run(folder)
    if run.task["kind"] != "association" or not len(run.stimulation):
        raise InputError(f"{folder} must hold a digits or association run of at least one cycle")
    with styled():
        figure = Figure(figsize=(11, 3.5), dpi=DOTS_PER_INCH, layout="constrained")
        left, right = figure.subplots(1, 2, width_ratios=(1, 1.75))
        figure.suptitle(f"{run.task['name']}: {headline(Replay(run))}", color=INK, fontweight="bold")
        _pictures(left, run)
        limit = max(abs(end) for end in run.stimulation_range)
        extent = (0, len(run.stimulation), run.stimulation.shape[1], 0)
        image = right.imshow(
            run.stimulation.T,
            SIGNED,
            vmin=-limit,
            vmax=limit,
            extent=extent,
            aspect="auto",
            interpolation="nearest",
        )
        right.set(
            title="The stimulation that was applied",
            xlabel="cycle",
            ylabel="electrode" if run.electrode_count else "neuron",
        )
        figure.colorbar(image, label=f"stimulation ({RATE})", pad=0.02, ticks=(-limit, 0, limit))
        figure.savefig(target, format="png")
    with Image.open(target) as drawn:
        small = drawn.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    small.save(target, "png", optimize=True)


def _pictures(axes: Axes, run: StoredRun) -> None:
    assert run.responses is not None
    cycles, names = stage_cycles(Replay(run)), run.task["names"][:MOST_PATTERNS]
    tiles = [
        [
            np.pad(
                fold(rates, run.task["picture_shape"]).repeat(2, 0).repeat(2, 1), 1, constant_values=np.nan
            )
            for rates in run.responses[cycles, pair]
        ]
        for pair in range(len(names))
    ]
    axes.imshow(
        RATES.paint(np.block(tiles)),
        extent=(-0.5, len(cycles) - 0.5, len(names) - 0.5, -0.5),
        aspect="auto",
        interpolation="nearest",
    )
    axes.set_xticks(range(len(cycles)), [str(cycle) for cycle in cycles])
    axes.set_yticks(range(len(names)), [shorten(name, 12) for name in names])
    axes.set(title="The output neurons' response", xlabel="cycle", ylabel="input")
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m stimtrain.report.cover", description=__doc__)
    parser.add_argument("run", type=Path, help="the folder of a digits or association run")
    parser.add_argument("png", type=Path, help="the picture to write")
    arguments = parser.parse_args()
    try:
        write_cover(arguments.run, arguments.png)
    except (InputError, OSError) as error:
        parser.exit(1, f"error: {error}\n")


if __name__ == "__main__":
    main()
