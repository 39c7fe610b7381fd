"""Which of the tissue's channels are a task's inputs and outputs."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import count, islice
from numbers import Integral
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from stimtrain.errors import InputError, refuse
from stimtrain.ranges import Positive, PositiveCount, checked, number, problems
from stimtrain.tasks.base import Physics, Task
from stimtrain.tasks.stability import softplus_regularizer

AMPLITUDE = 0.2
FEWEST_HIDDEN = 5
LONGEST_REST = 1440  # minutes; a forecast is rolled out cycle by cycle
Lasts = Annotated[float, number(f"a number of minutes from 0 to {LONGEST_REST}", ge=0, le=LONGEST_REST)]

# Channel numbers from 0, or inclusive ranges such as "10-14".
ChannelList = Iterable[int | str] | int | str | None

_RANGE = re.compile(r"\s*([0-9]{1,4})\s*(?:-\s*([0-9]{1,4})\s*)?")


class ChannelTask(Task):
    """A task that stimulates some channels and reads others.

    A simulated network has no synapse from an input to an output.

    Args:
        chosen: the input and the output channels, each None if the first that are free will do.
        counts: how many of each there are.
        hidden: the fewest other neurons, if the network is sized to fit.
    """

    input_channels: list[int]
    output_channels: list[int]
    n_inputs: int
    copies: int  # neighbouring inputs that can stand in for each other

    @checked("task")
    def __init__(
        self,
        chosen: tuple[list[int] | None, list[int] | None],
        counts: tuple[int, int],
        hidden: int,
        n_neurons: int | None,
        n_electrodes: int | None,
        lasts: Lasts,
        physics: Physics | None,
        amplitude: Positive = AMPLITUDE,
    ) -> None:
        self.lasts, self.n_electrodes, self.n_inputs = float(lasts), n_electrodes, counts[0]
        if n_electrodes is None:
            self.input_channels, self.output_channels = assign_channels(*chosen, *counts, n_neurons)
        else:
            self.input_channels = _assign_electrodes(chosen[0], counts[0], n_electrodes)
            self.output_channels = assign_channels(None, chosen[1], 0, counts[1], n_neurons)[1]
        visible = self.input_neurons + self.output_channels
        if n_neurons is None:
            fitting = 10 * math.ceil(max(100, len(visible) + hidden, len(visible) / 0.6) / 10)
            n_neurons = max(fitting, max(visible) + 1)
        if n_neurons < len(visible) + FEWEST_HIDDEN:
            raise InputError(
                f"n_neurons={n_neurons} is too few: {len(self.input_neurons)} inputs, {counts[1]} outputs "
                f"and at least {FEWEST_HIDDEN} neurons between them need {len(visible) + FEWEST_HIDDEN}"
            )
        super().__init__(n_neurons, physics)
        self.amplitude = float(amplitude)

    @property
    def input_neurons(self) -> list[int]:
        """The `input_channels`, unless those are electrodes that belong to no one neuron."""
        return self.input_channels if self.n_electrodes is None else []

    def regularization(self, weights: Tensor) -> Tensor:
        return softplus_regularizer(weights)

    def needs(self, lost: Sequence[int]) -> list[int]:
        """Every output is needed, and of the inputs' `copies` at least one."""
        columns = np.reshape(self.input_neurons, (-1, self.copies)).tolist()
        inputs = [neuron for copies in columns if set(copies) <= set(lost) for neuron in copies]
        return inputs + [neuron for neuron in lost if neuron in self.output_channels]

    def describe(self) -> dict[str, Any]:
        return super().describe() | {
            "input_channels": np.array(self.input_channels),
            "input_neurons": np.array(self.input_neurons, dtype=int),
            "output_neurons": np.array(self.output_channels),
            "lasts": self.lasts,
        }

    def signs(self) -> Tensor:
        """The inhibitory neurons are the last of those that are neither input nor output."""
        visible = self.input_neurons + self.output_channels
        order = visible + sorted(set(range(self.n_neurons)) - set(visible))
        return super().signs()[torch.tensor(order).argsort()]

    def draw_mask(self, rng: np.random.Generator) -> Tensor:
        mask = super().draw_mask(rng).fill_diagonal_(False)
        mask[torch.tensor(self.output_channels)[:, None], self.input_neurons] = False
        return mask

    def _stimuli(self, strengths: np.ndarray) -> Tensor:
        """Return the stimuli [rows, electrodes] that drive the inputs at `strengths` [rows, inputs]."""
        stimuli = torch.zeros(len(strengths), self.n_electrodes or self.n_neurons, dtype=torch.float64)
        stimuli[:, self.input_channels] = self.amplitude * torch.as_tensor(strengths)
        return stimuli


def parse_channels(role: str, given: ChannelList) -> list[int] | None:
    """Return the channels in `given`, in its order. `role` is input or output, for the messages."""
    if given is None:
        return None
    items: Any = getattr(given, "tolist", lambda: given)()  # an array or a tensor
    if isinstance(items, str):
        items = items.split(",")
    channels: list[int] = []
    for item in items if isinstance(items, Iterable) else [items]:
        match = _RANGE.fullmatch(str(item)) if isinstance(item, Integral | str) else None
        span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
        if not span:
            raise InputError(
                f"task.{role}_channels takes channel numbers from 0 to 9999 and rising ranges, as in "
                f"[3,7,10-14]; got {item!r}"
            )
        channels += span
    if repeated := [channel for channel, times in Counter(channels).items() if times > 1]:
        raise InputError(f"task.{role}_channels names channel {repeated[0]} more than once")
    return channels


def assign_channels(
    inputs: list[int] | None, outputs: list[int] | None, n_inputs: int, n_outputs: int, n_neurons: int | None
) -> tuple[list[int], list[int]]:
    """Return the input and the output channels. Those that are not chosen are the first that are free."""
    causes = []
    for role, chosen, wanted in (("input", inputs, n_inputs), ("output", outputs, n_outputs)):
        if chosen is not None and len(chosen) != wanted:
            causes.append(f"task.{role}_channels names {len(chosen)} channels, but the task needs {wanted}")
        if chosen and n_neurons is not None and max(chosen) >= n_neurons:
            causes.append(
                f"task.{role}_channels names channel {max(chosen)}, but with n_neurons={n_neurons} the "
                f"channels are 0 to {n_neurons - 1}"
            )
    if both := sorted(set(inputs or ()) & set(outputs or ())):
        causes.append(f"channel {both[0]} is in both task.input_channels and task.output_channels")
    refuse(causes)
    taken = {*(inputs or ()), *(outputs or ())}
    free = (channel for channel in count() if channel not in taken)
    return inputs or list(islice(free, n_inputs)), outputs or list(islice(free, n_outputs))


def _assign_electrodes(chosen: list[int] | None, wanted: int, n_electrodes: int) -> list[int]:
    refuse(problems("electrodes", {"count": PositiveCount}, {"count": n_electrodes}))
    electrodes = assign_channels(chosen, None, wanted, 0, None)[0]
    if max(electrodes) >= n_electrodes:
        need = f"task.input_channels names {max(electrodes)}" if chosen else f"the task has {wanted} inputs"
        raise InputError(f"{need}, but the electrodes are 0 to {n_electrodes - 1}")
    return electrodes
