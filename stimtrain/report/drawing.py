"""The style that all charts share, and what several of them draw.

A chart is a function that draws on the matplotlib axes that it is given, and labels what its legend shows.
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import LogLocator, NullLocator
from numpy.typing import ArrayLike

from stimtrain.monitoring.pictures import Picture, evenly, shrink

INK, SOFT, FAINT = "#1b2533", "#566274", "#b4bcc9"
BLUE, ORANGE, GREEN, PURPLE, RED = "#2a6fc9", "#e58a1f", "#1a9873", "#9b59b6", "#cf3f3a"
PALETTE = (BLUE, ORANGE, GREEN, PURPLE, RED, "#3bb6d6", "#8c6239", "#e377b0", "#8a9a1f", "#23356b")
DASHED: dict[str, Any] = {"linestyle": "--", "linewidth": 1}
TICK_FORMAT = "{x:z.5g}"
MOST_DOTS = 1200

_STYLE = {
    "font.size": 12,
    "text.parse_math": False,  # a dollar sign in a user's name is a dollar sign
    "svg.fonttype": "none",
    "svg.hashsalt": "stimtrain",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": FAINT,
    "axes.labelcolor": SOFT,
    "axes.axisbelow": True,
    "axes.titlesize": 12,
    "axes.titley": 1.0,  # spares a costly search for room
    "axes.grid": True,
    "axes.grid.axis": "y",
    "grid.color": "#eceff4",
    "path.simplify_threshold": 0.3,
    **{f"{axis}tick.color": FAINT for axis in "xy"},
    **{f"{axis}tick.labelcolor": SOFT for axis in "xy"},
    **{f"{axis}tick.labelsize": 11 for axis in "xy"},
}


@contextmanager
def styled() -> Iterator[None]:
    """Draw in this style, whatever the caller's is, and leave the caller's as it was."""
    with matplotlib.style.context(_STYLE, after_reset=True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser sets the text, in its own fonts
        yield


def color(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def shorten(name: str, longest: int = 18) -> str:
    return name if len(name) <= longest else name[: longest - 1] + "…"


def dots(ax: Axes, x: ArrayLike, y: ArrayLike, shade: str, label: str | None = None, size: float = 5) -> None:
    if np.size(x):
        ax.plot(x, y, "o", color=shade, label=label, markersize=size, markeredgewidth=0, alpha=0.75)


def match(ax: Axes, x: np.ndarray, y: np.ndarray, shade: str = BLUE, label: str | None = None) -> None:
    """Draw values that should be equal against each other; of very many, an even sample."""
    shown = np.argsort(x)[evenly(len(x), MOST_DOTS)]
    dots(ax, x[shown], y[shown], shade, label, 5 if len(x) < 300 else 2.5)
    ax.axline((0, 0), slope=1, color=FAINT, label="perfect match", **DASHED)


def image(ax: Axes, picture: Picture) -> None:
    (rows, columns), scale = picture.values.shape, picture.scale
    extent = picture.extent or (-0.5, columns - 0.5, rows - 0.5, -0.5)
    shades = LinearSegmentedColormap.from_list(scale.label, scale.colors, 255)
    drawn = ax.imshow(shrink(picture.values), shades, interpolation="none", extent=extent, aspect="auto")
    drawn.set(clim=(scale.low, scale.high), label=scale.label)
    ax.set(xlabel=picture.across, ylabel=picture.down)
    ax.locator_params(integer=True)
    ax.grid(False)


def categories(axis: Axis, names: Sequence[str], most: int = 12, longest: int = 14) -> None:
    """Name the positions 0, 1, ... along `axis`, or `most` of them."""
    shown = evenly(len(names), most)
    axis.set_ticks(shown, [shorten(names[k], longest) for k in shown], parse_math=False)
    axis.set_tick_params(length=0)


def logarithmic(ax: Axes) -> None:
    """Make the y axis logarithmic if the curves span more than a decade and none is negative."""
    values = np.concatenate([[], *(np.asarray(line.get_ydata(), float) for line in ax.lines)])
    positive = values[np.isfinite(values) & (values > 0)]
    if not positive.size or (values < 0).any() or positive.max() < 12 * positive.min():
        return
    # A curve that falls to exactly 0 passes through values that would squash all the rest.
    bottom = max(positive.min(), positive.max() * (1e-4 if (values == 0).any() else 1e-16))
    ax.set(yscale="log", ylim=(bottom / 1.5, positive.max() * 1.5))
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 3) if positive.max() < 300 * bottom else (1,), numticks=7))
    ax.yaxis.set_minor_locator(NullLocator())
    ax.yaxis.set_major_formatter(TICK_FORMAT)
