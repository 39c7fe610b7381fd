"""Draw the pictures in docs/pictures from three finished runs, such as these:

stimtrain task=digits hydra.run.dir=DIGITS
stimtrain task=classification task.dataset=iris hydra.run.dir=IRIS
stimtrain task=classification task.dataset=iris tissue=mature estimator=twin hydra.run.dir=MATURE
"""

import argparse
from collections.abc import Callable
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from stimtrain import InputError, load_run, plot
from stimtrain.report.cover import write_cover
from stimtrain.report.drawing import styled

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


def draw_all(digits: Path, iris: Path, mature: Path, to: Path) -> None:
    to.mkdir(parents=True, exist_ok=True)
    write_cover(digits, to / "digits.png")
    shrink(to / "digits.png")
    draw(digits, to / "digits_weights.png", {"The outputs": plot.responses, "The weights": plot.weights})
    draw(iris, to / "iris_rate.png", {"Accuracy": plot.accuracy, "Held-out flowers": plot.responses})
    learning = {"A simulated mature culture learns Iris": plot.accuracy, "Held-out flowers": plot.confusion}
    draw(mature, to / "iris_mature.png", learning)
    draw(mature, to / "rehearsal.png", {"The reach that was found": plot.reach, "The stimuli": plot.protocol})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("digits", "iris", "mature"):
        parser.add_argument(name, metavar=name.upper(), type=Path, help="that run's folder")
    parser.add_argument("--to", type=Path, default=PICTURES, help="another folder for the pictures")
    try:
        draw_all(**vars(parser.parse_args()))
    except InputError as error:
        parser.exit(1, f"error: {error}\n")


if __name__ == "__main__":
    main()
