"""The colours, units and matplotlib settings that every figure shares."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import Colormap, LinearSegmentedColormap, to_hex

from stimtrain.report.drawing.markup import Html, number, tag

INK, SOFT, FAINT, GRID = "#1b2533", "#566274", "#b4bcc9", "#eceff4"
BLUE, ORANGE, GREEN, PURPLE, RED = "#2a6fc9", "#e58a1f", "#1a9873", "#9b59b6", "#cf3f3a"
PALETTE = (
    BLUE,
    ORANGE,
    GREEN,
    PURPLE,
    RED,
    "#3bb6d6",
    "#8c6239",
    "#e377b0",
    "#8a9a1f",
    "#23356b",
    "#7b8494",
    "#e0c020",
)
EXCITATORY, INHIBITORY = RED, BLUE
BLANK, UPKEEP = "#f3f5f8", "#e3f3ec"

RATE, TAU = "rₘₐₓ", "τₙ"

SIGNED = LinearSegmentedColormap.from_list(
    "signed", ["#17427e", "#5b9be0", "#ffffff", "#ee7f66", "#96191c"], 255
)
ACTIVITY = LinearSegmentedColormap.from_list("activity", [BLANK, INK])
HEAT = LinearSegmentedColormap.from_list("heat", ["#f8f9fb", "#fdc27e", "#e5594f", "#8a226a", "#1d1147"])

_SETTINGS: dict[Any, Any] = {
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
    "axes.titlecolor": INK,
    "axes.titley": 1.0,  # spares a costly search for room
    "grid.color": GRID,
    "xtick.color": FAINT,
    "ytick.color": FAINT,
    "xtick.labelcolor": SOFT,
    "ytick.labelcolor": SOFT,
    "xtick.labelsize": 11,
    "ytick.labelsize": 11,
    "path.simplify_threshold": 0.3,
}


@contextmanager
def styled() -> Iterator[None]:
    """Draw with these settings, whatever the caller's are, and leave the caller's as they were."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_SETTINGS)
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser sets the text, in its own fonts
        yield


def color(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


@dataclass(frozen=True)
class Scale:
    """A map from values to colours. Values beyond its ends take the colour of the end."""

    label: str
    low: float
    high: float
    colors: Colormap

    @classmethod
    def signed(cls, label: str, values: np.ndarray) -> "Scale":
        limit = largest(values)
        return cls(label, -limit, limit, SIGNED)

    def paint(self, values: np.ndarray) -> np.ndarray:
        """RGBA bytes; NaN is transparent."""
        return self.colors((np.asarray(values, dtype=float) - self.low) / (self.high - self.low), bytes=True)

    def key(self) -> Html:
        stops = ",".join(to_hex(stop) for stop in self.colors(np.linspace(0, 1, 9)))
        bar = tag("i", class_="scale", style=f"background:linear-gradient(90deg,{stops})")
        return tag("span", f"{self.label}: {number(self.low)}", bar, number(self.high))


def largest(values: np.ndarray) -> float:
    """The largest finite size among `values`, or 1 if there is none, so that a scale can end at it."""
    return float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
