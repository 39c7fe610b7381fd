"""Tasks in time: stimuli come and go, and the tissue answers after a delay."""

import copy
import math
from typing import Annotated, Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from stimtrain.errors import InputError
from stimtrain.model.dynamics import follow
from stimtrain.ranges import Positive, PositiveCount, Share, checked, number
from stimtrain.tasks import examples
from stimtrain.tasks.base import Assessment, Pairs, Physics
from stimtrain.tasks.channels import AMPLITUDE, ChannelList, ChannelTask, parse_channels
from stimtrain.tasks.criterion import Criterion, Objective
from stimtrain.tasks.delay import HELD_RATE, DelayedAccuracy, DelayLoss
from stimtrain.tasks.votes import by_class, highest_poisson, mean_votes

MOST_SEQUENCES = 32
CYCLES_A_CLASS = 40  # about as many as training takes
PREDECESSORS = 5  # other sequences after which each is planned for and assessed
Delay = Annotated[float, number("from 0 to 60 seconds", ge=0, le=60)]
Items = Annotated[int, number(f"a whole number from 2 to {MOST_SEQUENCES}", ge=2, le=MOST_SEQUENCES)]


class SequenceClassification(ChannelTask):
    """A task in time. After each sequence of stimuli and a delay, its class's channels must fire most.

    A trial is a sequence, the delay, and one more probe without stimulation, in which the answer is counted.
    Each follows a trial of another sequence, with no rest.

    Args:
        sequences: [sequences, steps, columns], from 0 to 1. A step lasts as long as a probe.
        labels: [sequences], numbers or text.
        delay: in seconds. It is rounded up to whole probes.
        accuracy: the share of single trials that must be right, averaged over the classes.
        input_channels: shared out equally among the columns. See `Association`, also for the rest.
        output_channels: shared out equally among the classes, in sorted order of their labels.

    Attributes:
        inputs: [stimuli, electrodes], each distinct step. The first is no stimulation.
        class_channels: [classes, channels each].
        successions: [2, pairs], the sequences that come first, and those that follow them.
    """

    name = kind = "sequence_classification"
    cycles = 600
    exposure, row_seconds = 100.0, 0.5

    @checked("task")
    def __init__(
        self,
        sequences: ArrayLike,
        labels: ArrayLike,
        *,
        delay: Delay = 0.0,
        accuracy: Share = 0.9,
        amplitude: Positive = AMPLITUDE,
        lasts: float = 0.0,
        input_channels: ChannelList = None,
        output_channels: ChannelList = None,
        n_neurons: int | None = None,
        n_electrodes: int | None = None,
        physics: Physics | None = None,
    ) -> None:
        strengths = _as_sequences(sequences)
        (count, _, columns), given = strengths.shape, examples.as_labels(labels, len(strengths))
        self.classes, self.delay, self.accuracy = examples.classes_of(given), float(delay), float(accuracy)
        self.labels = torch.as_tensor(examples.numbered(given, self.classes))
        examples.warn_of_guessing(accuracy, self.classes)

        chosen = parse_channels("input", input_channels), parse_channels("output", output_channels)
        cells = n_neurons or 100
        n_inputs = _count("input", chosen[0], columns, min(10, (n_electrodes or cells) * 2 // 5 // columns))
        n_outputs = _count("output", chosen[1], len(self.classes), min(5, cells // 5 // len(self.classes)))
        super().__init__(
            chosen, (n_inputs, n_outputs), 60, n_neurons, n_electrodes, lasts, physics, amplitude
        )
        self.copies, self.horizon = n_inputs // columns, CYCLES_A_CLASS * max(3, len(self.classes))
        self.class_channels = torch.tensor(self.output_channels).reshape(len(self.classes), -1)

        distinct = list(dict.fromkeys([(0.0,) * columns, *map(tuple, strengths.reshape(-1, columns))]))
        self.inputs = self._stimuli(np.repeat(distinct, self.copies, 1))
        self.steps = torch.tensor([[distinct.index(tuple(step)) for step in steps] for steps in strengths])
        shifts = torch.linspace(1, count - 1, min(count - 1, PREDECESSORS)).round().long()
        following = torch.arange(count).repeat(len(shifts))
        self.successions = torch.stack([(following + shifts.repeat_interleave(count)) % count, following])

    def criteria(self) -> list[Criterion[Any]]:
        return [DelayedAccuracy(self)]

    def with_exposure(self, exposure: float) -> Self:
        task = copy.copy(self)
        task.exposure = exposure
        return task

    def with_row_seconds(self, seconds: float) -> Self:
        task = copy.copy(self)
        task.row_seconds = seconds
        return task

    @property
    def trials(self) -> Tensor:
        """[sequences, rows, electrodes]: each one's steps, its delay, and the row of its answer."""
        blanks = math.ceil(self.delay / self.row_seconds - 1e-9) + 1
        return self.inputs[torch.nn.functional.pad(self.steps, (0, blanks)).to(self.inputs.device)]

    @property
    def paired_trials(self) -> Tensor:
        """[rows, pairs, electrodes]: the two trials of each of the `successions`."""
        return torch.cat([*self.trials[self.successions]], 1).transpose(0, 1)

    @property
    def persistent_rates(self) -> Tensor:
        return torch.zeros(self.n_neurons).index_fill(0, self.class_channels.flatten(), 2 * HELD_RATE)

    @property
    def confirming_inputs(self) -> Tensor:
        return self.inputs

    def chances(self, rates: Tensor) -> Tensor:
        """Return the chance [..., classes] of each answer, in a probe with these mean `rates` [..., N]."""
        spikes_per_rate = self.exposure * self.class_channels.shape[1]
        return highest_poisson(mean_votes(rates, self.class_channels) * spikes_per_rate)

    def accuracy_of(self, rates: Tensor) -> float:
        """Return the accuracy that the mean `rates` [rows, pairs, N] in the `paired_trials` imply."""
        labels = self.labels[self.successions[1]]
        right = self.chances(rates[-1]).cpu().gather(1, labels[:, None])[:, 0]
        return float(right @ by_class(torch.ones_like(right), labels))

    def cost(self, weights: Tensor) -> Tensor:
        return DelayLoss(self)(weights)

    def objective(self) -> Objective:
        return DelayLoss(self)

    def assess(self, weights: Tensor) -> Assessment:
        currents, activation = self.paired_trials.to(weights), self.physics.activation
        rates = follow(weights, currents, activation, self.row_seconds, step=0.5)[0]
        accuracy = self.accuracy_of(rates)
        return Assessment(
            accuracy >= self.accuracy, {"accuracy": accuracy, "highest_rate": float(rates.max())}
        )

    def describe(self) -> dict[str, Any]:
        return (
            super().describe()
            | {"kind": self.kind, "classes": self.classes, "names": [*map(str, self.classes)]}
            | {"accuracy": self.accuracy, "delay": self.delay, "inputs": self.inputs[1:].numpy()}
            | {name: getattr(self, name).numpy() for name in ("trials", "labels", "class_channels")}
        )


class Memory(SequenceClassification):
    """Working memory: a cue drives an item's inputs for one probe. Its channels must fire most after a delay.

    Args:
        items: how many there are, of which one is held at a time.
        options: those of `SequenceClassification`.
    """

    name = kind = "memory"

    @checked("task")
    def __init__(
        self,
        items: Items = 3,
        delay: Delay = 2.0,
        *,
        n_neurons: PositiveCount | None = None,
        n_electrodes: int | None = None,
        **options: Any,
    ) -> None:
        options |= {"delay": delay, "n_neurons": n_neurons, "n_electrodes": n_electrodes}
        super().__init__(np.eye(items)[:, None], range(items), **options)

    def pairs(self) -> Pairs:
        targets = torch.eye(len(self.classes)).repeat_interleave(self.class_channels.shape[1], 1)
        return Pairs(self.inputs[1:], self.output_channels, targets)


def _as_sequences(sequences: ArrayLike) -> np.ndarray:
    form = "an array [sequences, steps, columns] of numbers from 0 to 1"
    try:
        strengths = np.asarray(sequences, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"the sequences must be {form}; pad short ones with zeros ({error})") from None
    if strengths.ndim != 3 or not strengths.size:
        raise InputError(f"the sequences must be {form}, got the shape {list(strengths.shape)}")
    if not (strengths.min() >= 0 and strengths.max() <= 1):
        raise InputError(f"the sequences must be {form}, got {strengths.min():g} to {strengths.max():g}")
    if not 2 <= len(strengths) <= MOST_SEQUENCES:
        raise InputError(f"a task takes 2 to {MOST_SEQUENCES} sequences, got {len(strengths)}")
    if len(np.unique(strengths, axis=0)) < len(strengths):
        raise InputError("two of the sequences are the same: give each once")
    return strengths


def _count(role: str, chosen: list[int] | None, groups: int, each: int) -> int:
    """Return how many channels the `groups` have in all. Unless they are chosen, `each` has so many."""
    if chosen is not None and (not chosen or len(chosen) % groups):
        raise InputError(f"task.{role}_channels needs {groups} equal parts, but names {len(chosen)} channels")
    return groups * max(1, each) if chosen is None else len(chosen)
