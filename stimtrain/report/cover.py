"""One PNG of an association run, for a README or a slide: python -m stimtrain.report.cover RUN PNG."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

from stimtrain.errors import InputError
from stimtrain.monitoring.pictures import OUTPUTS, Picture, fold, tile
from stimtrain.monitoring.summary import headline
from stimtrain.report import drawing
from stimtrain.report.charts import protocol
from stimtrain.report.replay import Replay
from stimtrain.report.tasks.association import stage_cycles
from stimtrain.runs.stored_run import load_run

MOST_PATTERNS = 4


def write_cover(folder: Path, target: Path) -> None:
    run = load_run(folder)
    if run.task["kind"] != "association" or run.responses is None or not len(run.stimulation):
        raise InputError(f"{folder} must hold a digits or association run of at least one cycle")
    replay, names = Replay(run), run.task["names"][:MOST_PATTERNS]
    cycles = stage_cycles(replay, run.responses)
    pictures = fold(run.responses[cycles, :MOST_PATTERNS].swapaxes(0, 1), run.task["picture_shape"])
    with drawing.styled():
        figure = Figure(figsize=(11, 3.5), layout="constrained")
        left, right = figure.subplots(1, 2, width_ratios=(1, 1.75))
        figure.suptitle(f"{run.task['name']}: {headline(run.result)}", color=drawing.INK, fontweight="bold")
        extent = (-0.5, len(cycles) - 0.5, len(names) - 0.5, -0.5)
        drawing.image(left, Picture(tile(pictures), OUTPUTS, "cycle", "input", extent))
        drawing.categories(left.xaxis, [str(cycle) for cycle in cycles])
        drawing.categories(left.yaxis, names)
        left.set(title=f"The outputs ({replay.score_source})", frame_on=False)
        protocol(right, replay)
        right.set_title("The stimulation that was applied")
        figure.colorbar(right.images[0], label=right.images[0].get_label(), pad=0.02)
        figure.savefig(target, format="png", dpi=130)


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
