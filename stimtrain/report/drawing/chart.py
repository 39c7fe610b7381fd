"""One pair of labelled axes, drawn once by matplotlib and set into the page as SVG.

Margins are fixed and legends are HTML: matplotlib's own layout and legends would double the drawing time.
"""

import io
import re
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator
from numpy.typing import ArrayLike

from stimtrain.report.drawing import markup
from stimtrain.report.drawing.markup import FULL, HALF, THIRD, Html
from stimtrain.report.drawing.pictures import shrink
from stimtrain.report.drawing.style import INK, SOFT, Scale

PIXELS = {THIRD: (356, 220), HALF: (558, 260), FULL: (1166, 280)}
RIGHT, TOP, BOTTOM = 14, 10, 42
_HANDLES: dict[str, dict[str, Any]] = {
    "solid": {},
    "dashed": {"linestyle": "--"},
    "dot": {"linestyle": "", "marker": "o"},
    "block": {"linestyle": "", "marker": "s"},
}


class Chart:
    """`width` is that of the card; `height` and the `left` margin are in pixels.

    Given a user's `axes`, it draws on those and leaves their size alone.
    """

    def __init__(
        self,
        x_label: str,
        y_label: str,
        width: int = THIRD,
        height: int | None = None,
        left: int = 74,
        axes: Axes | None = None,
    ) -> None:
        self.axes = axes or _page_axes(PIXELS[width][0], height or PIXELS[width][1], left)
        self.axes.set(xlabel=x_label, ylabel=y_label, axisbelow=True)
        for axis, ticks in ((self.axes.xaxis, 3 + width), (self.axes.yaxis, 6)):
            axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))
            axis.set_major_formatter(FuncFormatter(_tick))
        self.axes.grid(axis="y")
        self._keys: list[Scale | tuple[str, str, str]] = []
        self._width = width

    def line(
        self,
        x: ArrayLike,
        y: ArrayLike,
        color: str,
        label: str | None = None,
        dashed: bool = False,
        **style: Any,
    ) -> None:
        """A curve, or one for each column of `y`. Values that are not finite leave gaps."""
        x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
        if not y.size:
            return
        # As one path with gaps, a thousand curves draw as fast as one.
        curves = np.pad(y.reshape(len(x), -1).T, ((0, 0), (0, 1)), constant_values=np.nan)
        style = {"linewidth": 1.7, "linestyle": "--" if dashed else "-", "markersize": 4} | style
        marker = "o" if len(x) == 1 else ""
        self.axes.plot(
            np.tile([*x, np.nan], len(curves)), curves.ravel(), color=color, marker=marker, **style
        )
        self.name(label, color, "dashed" if dashed else "solid")

    def dots(self, x: ArrayLike, y: ArrayLike, color: str, label: str | None = None, size: float = 5) -> None:
        self.axes.plot(x, y, "o", color=color, markersize=size, markeredgewidth=0, alpha=0.75)
        self.name(label if np.size(x) else None, color, "dot")

    def level(self, value: float, label: str | None = None, color: str = SOFT) -> None:
        self.axes.axhline(value, color=color, linewidth=1, linestyle="--")
        self.name(label, color, "dashed")

    def image(self, values: np.ndarray, scale: Scale, extent: tuple[float, float, float, float]) -> None:
        """`extent` is (left, right, last row, first row)."""
        self.axes.imshow(scale.paint(shrink(values)), extent=extent, aspect="auto", interpolation="none")
        self.axes.grid(False)
        if scale not in self._keys:
            self._keys.append(scale)

    def name(self, label: str | None, color: str = INK, shape: str = "solid") -> None:
        if label is not None and (label, color, shape) not in self._keys:
            self._keys.append((label, color, shape))

    def categories(self, axis: str, positions: ArrayLike, names: Sequence[str], longest: int = 14) -> None:
        ticks = self.axes.xaxis if axis == "x" else self.axes.yaxis
        ticks.set_ticks(positions, [shorten(name, longest) for name in names], parse_math=False)
        ticks.set_tick_params(length=0)

    def whole_numbers(self, axis: str) -> None:
        (self.axes.xaxis if axis == "x" else self.axes.yaxis).get_major_locator().set_params(integer=True)  # type: ignore[call-arg]

    def stretch_start(self) -> None:
        """Make the x axis logarithmic, but for the stretch from 0 to 1."""
        self.axes.set_xscale("symlog", linthresh=1, linscale=0.4)
        self.axes.xaxis.set_major_formatter(FuncFormatter(_tick))
        self.axes.xaxis.set_minor_locator(NullLocator())

    def logarithmic(self, values: np.ndarray) -> None:
        """Use a logarithmic y axis if `values` span more than a decade and none is negative."""
        positive = values[np.isfinite(values) & (values > 0)]
        if not positive.size or (values < 0).any() or positive.max() < 12 * positive.min():
            return
        self.axes.set_yscale("log")
        # A curve that falls to exactly 0 passes through values that would squash all the rest.
        bottom = max(positive.min(), positive.max() * (1e-4 if (values == 0).any() else 1e-16))
        self.axes.set_ylim(bottom / 1.5, positive.max() * 1.5)
        steps = (1, 3) if positive.max() < 300 * bottom else (1,)
        self.axes.yaxis.set_major_locator(LogLocator(subs=steps, numticks=7))
        self.axes.yaxis.set_major_formatter(FuncFormatter(_tick))
        self.axes.yaxis.set_minor_locator(NullLocator())

    def draw(self) -> Html:
        """The chart and its legend. An artist whose gid is "frame-3" belongs to frame 3 of an animation."""
        text = io.StringIO()
        FigureCanvasSVG(cast(Figure, self.axes.figure)).print_svg(
            text, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
        svg = text.getvalue()
        svg = re.sub(r"<style.*?</style>", "", svg[svg.index("<svg") :], count=1, flags=re.DOTALL)
        svg = re.sub(r'<g id="frame-(\d+)"', r'<g data-frame="\1"', svg)
        svg = re.sub(r'<g id="[^"]*"', "<g", svg)  # these would repeat from chart to chart
        keys = [key.key() if isinstance(key, Scale) else markup.key(*key) for key in self._keys]
        return markup.join(markup.tag("div", Html(svg), class_="plot"), markup.legend(keys))

    def with_legend(self) -> Axes:
        """Return the axes, with matplotlib's own legend and colour bar in place of the page's."""
        handles = []
        for key in self._keys:
            if isinstance(key, Scale):
                colors = ScalarMappable(Normalize(key.low, key.high), key.colors)
                self.axes.figure.colorbar(colors, ax=self.axes, label=key.label)
            else:
                handles.append(Line2D([], [], label=key[0], color=key[1], **_HANDLES[key[2]]))
        for text in self.axes.legend(handles=handles, fontsize="small").get_texts() if handles else ():
            text.set_parse_math(False)
        return self.axes

    def card(self, title: str, caption: str) -> Html:
        return markup.card(title, caption, self.draw(), width=self._width)


def _page_axes(across: int, down: int, left: int) -> Axes:
    inner_width, inner_height = across - left - RIGHT, down - TOP - BOTTOM
    figure = Figure(figsize=(across / 72, down / 72), frameon=False)
    axes = figure.add_axes((left / across, BOTTOM / down, inner_width / across, inner_height / down))
    axes.xaxis.set_label_coords(0.5, -25 / inner_height)
    axes.yaxis.set_label_coords((15 - left) / inner_width, 0.5)
    return axes


def shorten(name: str, longest: int) -> str:
    return name if len(name) <= longest else name[: longest - 1] + "…"


def _tick(value: float, _position: int | None) -> str:
    text = (
        f"{value:.0e}"
        if 0 < abs(value) < 1e-3 and f"{value:.1e}".split("e")[0][-1] == "0"
        else f"{value:.6g}"
    )
    return text.replace("e-0", "e-").replace("e+0", "e").replace("-", "\N{MINUS SIGN}")
