"""Draw the pictures in docs/pictures from four finished runs, such as these:

stimtrain task=digits hydra.run.dir=DIGITS
stimtrain task=classification task.dataset=iris hydra.run.dir=IRIS
stimtrain task=classification task.dataset=iris tissue=mature estimator=twin hydra.run.dir=MATURE
stimtrain task=control hydra.run.dir=POLE
"""

import argparse
from collections.abc import Callable
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from stimtrain import InputError, load_run, plot
from stimtrain.report.cover import write_cover
from stimtrain.report.drawing import BLUE, INK, ORANGE, styled
from stimtrain.report.replay import Replay
from stimtrain.report.tasks import control
from stimtrain.runs.stored_run import StoredRun

PICTURES = Path(__file__).resolve().parent.parent / "docs/pictures"


def draw(folder: Path, target: Path, panels: dict[str, Callable[..., Axes]]) -> None:
    """Draw `panels` side by side, each under its title."""
    run = load_run(folder)
    with styled():
        figure = Figure(figsize=(11, 4.6), layout="constrained")
        for axes, (title, panel) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
            panel(run, axes).set_title(title)
        figure.savefig(target, dpi=130)
    shrink(target)


def shrink(file: Path) -> None:
    """Give a PNG a palette, which makes it a third of the size."""
    with Image.open(file) as drawn:
        small = drawn.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    small.save(file, optimize=True)


def poles(run: StoredRun, axes: Axes) -> Axes:
    """Draw the frames of an episode from before and from after training, each over the other."""
    shown = control.median_episodes(Replay(run))
    for (name, episode), place, shade in zip(shown.items(), (-0.7, 0.7), (ORANGE, BLUE), strict=True):
        frames = episode.frames + place
        axes.plot(frames.real.T, frames.imag.T, color=shade, alpha=min(0.3, 10 / len(frames)), linewidth=1)
        axes.plot(frames[-1].real, frames[-1].imag, color=INK, linewidth=2)
        axes.text(place, -0.95, f"{name} training: {episode.score:.0f} steps", ha="center", color=INK)
    axes.set(aspect="equal", ylim=(-1.2, 0.8))
    axes.set_axis_off()
    return axes


def draw_pole(pole: Path, target: Path) -> None:
    draw(pole, target, {"Every step of an episode, and its last": poles, "Returns": plot.returns})


def draw_all(digits: Path, iris: Path, mature: Path, pole: Path, to: Path) -> None:
    to.mkdir(parents=True, exist_ok=True)
    write_cover(digits, to / "digits.png")
    shrink(to / "digits.png")
    draw(digits, to / "digits_weights.png", {"The outputs": plot.responses, "The weights": plot.weights})
    draw(iris, to / "iris_rate.png", {"Accuracy": plot.accuracy, "Held-out flowers": plot.responses})
    learning = {"A simulated mature culture learns Iris": plot.accuracy, "Held-out flowers": plot.confusion}
    draw(mature, to / "iris_mature.png", learning)
    draw(mature, to / "rehearsal.png", {"The reach that was found": plot.reach, "The stimuli": plot.protocol})
    draw_pole(pole, to / "pole.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("digits", "iris", "mature", "pole"):
        parser.add_argument(name, metavar=name.upper(), type=Path, help="that run's folder")
    parser.add_argument("--to", type=Path, default=PICTURES, help="another folder for the pictures")
    try:
        draw_all(**vars(parser.parse_args()))
    except InputError as error:
        parser.exit(1, f"error: {error}\n")


if __name__ == "__main__":
    main()
