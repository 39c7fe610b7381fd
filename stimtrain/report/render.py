"""Fill a page's template, which holds its layout and all its text, and set charts into it as SVG."""

import base64
import io
import math
import re
from collections.abc import Callable
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from stimtrain.monitoring import pictures
from stimtrain.monitoring.pictures import Scale
from stimtrain.monitoring.summary import count, duration
from stimtrain.report.drawing import TICK_FORMAT, image, styled

GENERATOR = "stimtrain report"  # tells our pages from a user's files
SIZES = {"third": (356, 240), "half": (558, 280), "full": (1166, 280)}  # pixels
LEFT, RIGHT, TOP, BOTTOM, LETTER = 72, 14, 10, 42, 7


def render(template: str, **values: Any) -> str:
    with styled():
        return _TEMPLATES.get_template(template).render(values, sections=[])


def chart(draw: Callable[..., None], *data: Any, width: str = "half", height: int = 0, **more: Any) -> dict:
    """Call `draw(axes, *data, **more)`, and return the SVG with what its legend needs.

    Margins are fixed and legends are HTML: matplotlib's own layout and legends would double the time.
    """
    across, down = SIZES[width][0], height or SIZES[width][1]
    figure = Figure(figsize=(across / 72, down / 72), frameon=False)
    ax = figure.add_axes((0, 0, 1, 1))
    for axis, ticks in ((ax.xaxis, 4 + across // 250), (ax.yaxis, 6)):
        axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(TICK_FORMAT)
    draw(ax, *data, **more)

    labels = ax.yaxis.get_major_formatter().format_ticks(list(ax.get_yticks()))
    left = max([LEFT, *(30 + LETTER * len(label) for label in labels)])
    wide, high = across - left - RIGHT, down - TOP - BOTTOM
    ax.set_position((left / across, BOTTOM / down, wide / across, high / down))
    ax.xaxis.set_label_coords(0.5, -25 / high)
    ax.yaxis.set_label_coords((15 - left) / wide, 0.5)
    file = io.StringIO()
    FigureCanvasSVG(figure).print_svg(file, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    # The preamble and the style are for a file of its own, and the ids would repeat from chart to chart.
    svg = re.sub(r'\A.*?(?=<svg)|<style.*?</style>|(?<=<g) id="[^"]*"', "", file.getvalue(), flags=re.DOTALL)
    keys = {label: _key(handle) for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    return {"svg": Markup(svg), "width": width, "keys": keys, "scales": [*map(_scale, ax.images[:1])]}


def _key(handle: Any) -> tuple[str, str]:
    """Return the shape, as a class of page.css, and the colour of an entry in a legend."""
    if isinstance(handle, Line2D):
        shape = {"None": "dot", "--": "dashed"}.get(str(handle.get_linestyle()), "solid")
        return shape, to_hex(handle.get_color())
    return "block", to_hex((handle[0] if isinstance(handle, tuple) else handle).get_facecolor())


def _scale(drawn: Any) -> Scale:
    low, high = drawn.get_clim()
    return Scale(drawn.get_label(), low, high, tuple(map(to_hex, drawn.cmap(np.linspace(0, 1, 9)))))


def number(value: Any, spec: str = "") -> str:
    """Format a number by `spec`, or else to three significant digits. What is unknown is "n/a"."""
    if value is None or math.isnan(value):
        return "n/a"
    return format(value, spec or (",.0f" if 1e3 <= abs(value) < 1e7 else "z.3g"))


def _png_url(values: np.ndarray, scale: Scale, side: int) -> str:
    return "data:image/png;base64," + base64.b64encode(pictures.png(values, scale, side)).decode()


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("stimtrain.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    extensions=["jinja2.ext.do"],
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters |= {"number": number, "counted": count, "duration": duration}
_TEMPLATES.globals |= {"chart": chart, "png_url": _png_url, "pictures": pictures, "np": np, "zip": zip}
_TEMPLATES.globals |= {"GENERATOR": GENERATOR, "RATE": pictures.RATE, "TAU": "τₙ", "image": image}
