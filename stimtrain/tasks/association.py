"""Input-output association: each input pattern must light its own picture on the output neurons."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from stimtrain.errors import InputError, refuse
from stimtrain.ranges import PositiveCount, checked
from stimtrain.tasks.base import Assessment, Pairs, Physics
from stimtrain.tasks.channels import AMPLITUDE, ChannelList, ChannelTask, parse_channels
from stimtrain.tasks.criterion import Criterion, Objective
from stimtrain.tasks.hinge import CurrentHinge
from stimtrain.tasks.marks import Marks

LIT, DARK = 0.04, 0.01  # learned: every lit output fires above the first, every dark one below the second
MARGIN = 0.024  # the gap that the paper's cost asks for
RATE_UNIT_SQUARED = 25.0  # the paper's costs are in a unit in which r_max is 5


class Association(ChannelTask):
    """Patterns on the input neurons, and the pictures that they must light on the output neurons.

    A simulated network has no synapse from an input to an output.

    Args:
        inputs: [pairs, columns], from 0 to 1, as fractions of `amplitude`, the strongest stimulus.
        outputs: [pairs, outputs], 1 for lit and 0 for dark.
        copies: how many neurons each input column drives; by default all of `input_channels`, shared out,
            or else enough for the signal to find its way through a sparse network.
        input_channels: the input neurons, numbered from 0: the first column's copies, then the second's.
            A string such as "10-14" is a range, with both ends. By default the first that are free.
        output_channels: the neuron of each output, likewise. By default the next that are free.
        n_neurons: by default sized to fit.
        n_electrodes: of an array whose electrodes are not the recorded channels. `input_channels` then
            names electrodes, and `inputs` is [pairs, electrodes].
        lasts: the minutes for which the task must go on passing while the tissue rests.
        picture_shape: (rows, columns) in which to draw the outputs.
        loss: the cost that is logged and that the paper's controller descends: its softmax-weighted
            `hinge` on the worst pairs of outputs (Eq. 20), or the plain `squared_error` (Eq. 4).

    Attributes:
        outputs: indexes the `output_channels`. It is a slice if they are consecutive, and else a list.
        marks: the rates that a lit output must exceed and a dark one stay below.
        gap: the hinge's delta r, by which every lit output should exceed every dark one.
        sharpness: a factor on the hinge's gamma = 1 / (gap / 2)^2, which makes the worst pairs count more.
    """

    name = "association"
    cycles = 1500
    marks = (LIT, DARK)
    gap, sharpness = MARGIN, 1.0
    rests_on_estimate = True

    @checked("task")
    def __init__(
        self,
        inputs: ArrayLike,
        outputs: ArrayLike,
        *,
        names: Sequence[str] | None = None,
        copies: PositiveCount | None = None,
        n_neurons: int | None = None,
        picture_shape: tuple[int, int] | None = None,
        loss: str = "hinge",
        physics: Physics | None = None,
        input_channels: ChannelList = None,
        output_channels: ChannelList = None,
        n_electrodes: int | None = None,
        lasts: float = 0.0,
        amplitude: float = AMPLITUDE,
    ) -> None:
        patterns, pictures = np.asarray(inputs, dtype=float), np.asarray(outputs, dtype=float)
        if patterns.ndim != 2 or pictures.ndim != 2 or len(patterns) != len(pictures) or not pictures.size:
            raise InputError(f"need one row for each pair, got shapes {patterns.shape} and {pictures.shape}")
        self.names = [f"pair {k + 1}" for k in range(len(patterns))] if names is None else list(names)
        refuse(_impossible_pairs(patterns, pictures, self.names))
        if loss not in ("hinge", "squared_error"):
            raise InputError(f"task.loss must be hinge or squared_error, got {loss!r}")
        chosen = parse_channels("input", input_channels), parse_channels("output", output_channels)
        self.copies = _default_copies(patterns, chosen[0], n_electrodes) if copies is None else copies
        n_outputs, hidden = pictures.shape[1], max(70, 15 * len(patterns))
        counts = patterns.shape[1] * self.copies, n_outputs
        super().__init__(chosen, counts, hidden, n_neurons, n_electrodes, lasts, physics, amplitude)
        self.inputs, first = self._stimuli(patterns.repeat(self.copies, 1)), self.output_channels[0]
        is_consecutive = self.output_channels == list(range(first, first + n_outputs))
        self.outputs = slice(first, first + n_outputs) if is_consecutive else self.output_channels
        self.lit = torch.as_tensor(pictures == 1)
        self.picture_shape = picture_shape
        self.loss = loss

    @property
    def probed_inputs(self) -> Tensor:
        return self.inputs

    def criteria(self) -> list[Criterion[Any]]:
        return [Marks(self)]

    def pairs(self) -> Pairs:
        return Pairs(self.inputs, self.output_channels, self.lit)

    def cost(self, weights: Tensor) -> Tensor:
        lit, dark = self._split(self.responses(weights))
        if self.loss == "squared_error":
            return RATE_UNIT_SQUARED * ((lit - LIT).square().sum() + dark.square().sum())
        shortfall = (dark[:, None] - lit + self.gap).relu().square().flatten()
        emphasis = (self.sharpness * shortfall / (self.gap / 2) ** 2).softmax(0)
        return RATE_UNIT_SQUARED * (shortfall * emphasis).sum()

    def objective(self) -> Objective:
        activation = self.physics.activation
        return CurrentHinge(self.inputs, self.lit, self.output_channels, activation, marks=self.marks)

    def assess(self, weights: Tensor) -> Assessment:
        rates, sigma = self.responses(weights), float(torch.linalg.matrix_norm(weights, 2))
        metrics = self.contrast(rates) | {"singular_value": sigma}
        return Assessment(self.confirms(rates, 0.0) and sigma < 1, metrics)

    def contrast(self, responses: Tensor) -> dict[str, float]:
        """Return the gap between the lit and the dark outputs in `responses` [..., pairs, N]."""
        lit, dark = self._split(responses.detach())
        min_lit, max_dark = float(lit.min()), float(dark.max())
        return {"margin": min_lit - max_dark, "min_lit": min_lit, "max_dark": max_dark}

    def is_learned(self, weights: Tensor) -> bool:
        return self.confirms(self.responses(weights), 0.0) and self.assess(weights).learned

    def tolerates(self, weights: Tensor, error: float) -> bool:
        """The responses are recorded, so only the singular value rests on the estimate."""
        return float(torch.linalg.matrix_norm(weights, 2)) + error < 1

    def confirms(self, responses: Tensor, error: float) -> bool:
        extremes = self.contrast(responses)
        return extremes["min_lit"] - error > self.marks[0] and extremes["max_dark"] + error < self.marks[1]

    def describe(self) -> dict[str, Any]:
        return super().describe() | {
            "kind": "association",
            "names": self.names,
            "copies": self.copies,
            "lit": self.lit.numpy(),
            "picture_shape": self.picture_shape,
            "loss": self.loss,
        }

    def _split(self, responses: Tensor) -> tuple[Tensor, Tensor]:
        rates, lit = responses[..., self.outputs], self.lit.to(responses.device)
        # A picture set with nothing dark is compared with silence.
        return rates[..., lit], rates.new_zeros(1) if lit.all() else rates[..., ~lit]


def _impossible_pairs(patterns: np.ndarray, pictures: np.ndarray, names: list[str]) -> list[str]:
    if len(names) != len(patterns):
        return [f"{len(patterns)} pairs need as many names, got {len(names)}"]
    if not ((patterns >= 0) & (patterns <= 1)).all() or not np.isin(pictures, (0, 1)).all():
        return ["inputs must be between 0 and 1, and outputs 0 or 1"]
    problems = [] if pictures.any() else ["no output is ever lit, so there is nothing to learn"]
    first_with: dict[bytes, int] = {}
    for row, pattern in enumerate(patterns + 0.0):
        other = first_with.setdefault(pattern.tobytes(), row)
        if (pictures[row] != pictures[other]).any():
            problems.append(f"{names[other]!r} and {names[row]!r} have the same input but different outputs")
        if pictures[row].any() and not pattern.any():
            problems.append(
                f"{names[row]!r} lights an output with no input at all, and a stable network is silent at "
                "rest: add an input column that is always 1"
            )
    return problems


def _default_copies(patterns: np.ndarray, channels: list[int] | None, n_electrodes: int | None) -> int:
    if channels is not None:
        copies, rest = divmod(len(channels), patterns.shape[1])
        if rest or not copies:
            raise InputError(
                f"task.input_channels names {len(channels)} channels, which cannot be shared out evenly "
                f"among {patterns.shape[1]} input columns"
            )
        return copies
    totals = patterns.sum(1)
    most = max(1, n_electrodes * 2 // 5 // patterns.shape[1]) if isinstance(n_electrodes, int) else 10
    return min(10, most, math.ceil(10 / totals[totals > 0].min()))
