"""What tasks on rows of features share: their stimuli, the rows that stand for all, and their criterion."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import asdict
from functools import cached_property
from typing import Annotated, Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from stimtrain.errors import InputError
from stimtrain.model.belief import Belief
from stimtrain.model.fixed_point import Solver
from stimtrain.ranges import number
from stimtrain.tasks.base import Assessment, Task
from stimtrain.tasks.channels import ChannelTask
from stimtrain.tasks.criterion import Criterion, has_cell_gains, norm_headroom
from stimtrain.tasks.encoding import Encoding
from stimtrain.tasks.stability import loop_gains
from stimtrain.tasks.votes import SQUARED_NORM

ERROR_SHARE = 0.5  # of the wrong answers that the task allows, which a plan may have: unseen rows fare worse
SQUARED_NORM_WITHOUT_INHIBITION = 0.13  # where no stimulus could stop a runaway
SAMPLE = 1024  # training rows on which weights are assessed
CLEAR_MISS = 0.05  # of accuracy on the batch, which spares assessing the sample
MOST_STORED = 1_000_000  # numbers in the stimuli that task.npz holds whole
SETTLE = Solver(2e-6, max_steps=300, step=0.7, strict=False, compiled=False)
TestShare = Annotated[float, number("at least 0 and below 1", ge=0, lt=1)]
Rows = TypeVar("Rows", bound="RowTask")


class RowTask(ChannelTask):
    """Each row of features is a stimulus, to which the tissue must give the row's label.

    Attributes:
        accuracy: the pass mark, of a score that is 1 at best, and that the metrics call `metric`.
        inputs, test_inputs: [rows, electrodes], the stimuli of the training rows and of the held-out ones.
        shares, test_shares: [rows], how much each row counts within its group; 0 for a repeat.
        sample: the training rows that stand for all in `assess`, and `batch` those of them for planning.
        exposure: the spikes that a channel at the maximal rate gives in one probe; see `with_exposure`.
    """

    cycles = 600
    horizon = 150
    exposure = 100.0
    metric = "accuracy"
    accuracy: float
    titles: list[str] | None
    features: np.ndarray
    test_features: np.ndarray
    labels: Tensor
    test_labels: Tensor
    shares: Tensor
    test_shares: Tensor

    def _encode(self, encoding: str, in_batch: int) -> None:
        """Turn the rows into stimuli, and choose the `sample` and the `batch`."""
        if not np.ptp(self.features, axis=0).any():
            raise InputError("no feature varies among the training rows, so nothing tells the labels apart")
        self.copies = self.n_inputs  # one input is enough to go on with
        self.encoding = Encoding.fit(encoding, self.features, self.n_inputs)
        self.inputs, self.test_inputs = self.encode(self.features), self.encode(self.test_features)
        self.sample = _spread(self.inputs, self.groups, self.shares.nonzero()[:, 0], SAMPLE)
        self.batch = _spread(self.inputs, self.groups, self.sample, in_batch)

    def encode(self, features: np.ndarray) -> Tensor:
        """Return the stimuli [rows, electrodes] of `features` [rows, columns]."""
        return self._stimuli(self.encoding(features))

    def counted(self, rates: Tensor, rng: np.random.Generator) -> Tensor:
        """Return what a probe that counts Poisson spikes would read of these mean `rates`. Gaps stay."""
        spikes = rng.poisson(rates.nan_to_num(0).clamp(0, 1).numpy() * self.exposure)
        return torch.as_tensor(spikes / self.exposure).where(rates.isfinite(), torch.nan)

    @property
    def groups(self) -> Tensor:
        """[rows], numbers from 0 that rows with like labels share."""
        return self.labels

    @abstractmethod
    def accuracy_of(self, rates: Tensor, rows: Tensor | slice = slice(None)) -> float:
        """Return the score of single trials that mean `rates` [rows, N] under those training `rows` imply."""

    def on_rows(self, rows: Tensor) -> Self:
        """Return this task with only those training `rows`: its `sample` or its `batch`."""
        task = copy.copy(self)
        task.inputs, task.labels, task.shares = self.inputs[rows], self.labels[rows], self.shares[rows]
        task.sample, task.batch = torch.arange(len(rows)), torch.searchsorted(rows, self.batch)
        return task

    def on_held_out_sample(self) -> Self:
        """Return this task with a sample of the held-out rows in place of the training rows."""
        task = copy.copy(self)
        task.inputs, task.labels, task.shares = self.test_inputs, self.test_labels, self.test_shares
        task.batch = _spread(task.inputs, task.groups, task.shares.nonzero()[:, 0], SAMPLE)
        return task.on_rows(task.batch)

    @cached_property
    def held_out_stimuli(self) -> set[bytes]:
        """Those of the held-out rows that no training row shares."""
        return {row.tobytes() for row in self.test_inputs.numpy()}.difference(map(bytes, self.inputs.numpy()))

    def with_exposure(self, exposure: float) -> Self:
        task = copy.copy(self) if exposure != self.exposure else self
        task.exposure = exposure
        return task

    @torch.no_grad()
    def assess(self, weights: Tensor) -> Assessment:
        """The accuracy is the lower of that from rest and that after another row."""
        weights = weights.float()  # twice as fast, and as good for an accuracy
        rates = self._settled(weights, self.sample)
        after = self._settled(weights, self.sample, rates.roll(len(rates) // 2, 0))
        accuracy = min(self.accuracy_of(each, self.sample) for each in (rates, after))
        gain = float(loop_gains(weights, rates, self.physics.activation).max())
        return Assessment(accuracy >= self.accuracy, {self.metric: accuracy, "loop_gain": gain})

    def is_learned(self, weights: Tensor) -> bool:
        return self.reaches(weights, self.accuracy)

    @torch.no_grad()
    def reaches(self, weights: Tensor, accuracy: float) -> bool:
        """Say whether `weights` have at least this `accuracy`."""
        if len(self.batch) < len(self.sample):
            on_batch = self.accuracy_of(self._settled(weights.float(), self.batch), self.batch)
            if on_batch < accuracy - CLEAR_MISS:
                return False
        return self.assess(weights).metrics[self.metric] >= accuracy

    @property
    def confirming_inputs(self) -> Tensor:
        return self.inputs[self.batch]

    def describe(self) -> dict[str, Any]:
        """The stimuli of a large table are cut to the rows `input_rows` and `test_input_rows`."""
        arrays = ("test_inputs", "labels", "test_labels", "features", "test_features")
        description: dict[str, Any] = (
            super().describe()
            | {"titles": self.titles, self.metric: self.accuracy, "exposure": self.exposure}
            | {name: np.asarray(getattr(self, name)) for name in arrays}
            | {f"encoding_{name}": array for name, array in asdict(self.encoding).items()}
        )
        for name in ("input", "test_input"):
            if (stimuli := description[f"{name}s"]).size > MOST_STORED:
                rows = np.arange(0, len(stimuli), math.ceil(stimuli.size / MOST_STORED))
                description |= {f"{name}s": stimuli[rows], f"{name}_rows": rows}
        return description

    def _settled(self, weights: Tensor, rows: Tensor, start: Tensor | None = None) -> Tensor:
        return SETTLE(weights, self.inputs[rows].to(weights), self.physics.activation, start).rates


class RowCriterion(Criterion[Rows]):
    """Its `task` has only the sample of the training rows. Trials are drawn from the `whole`.

    Attributes:
        aim: the score that a plan should reach.
    """

    is_graded = True
    tolerated_rise = 0.05  # twice an association's, since the weights are smaller and nothing must be silent

    def __init__(self, task: Rows) -> None:
        super().__init__(task.on_rows(task.sample))
        self.whole, self._scored = task, task.on_rows(task.batch)
        self.batch, self.groups = self.task.batch, self.task.groups.unique(return_inverse=True)[1]
        self.input_channels, self.lit_outputs = task.input_channels, self.outputs
        self.aim = 1 - ERROR_SHARE * (1 - task.accuracy)

    def squared_norm(self, belief: Belief) -> float:
        """Return the limit of a plan's weights; see `instability`."""
        is_exposed = has_cell_gains(belief) and not self.probing.can_inhibit
        return (SQUARED_NORM_WITHOUT_INHIBITION if is_exposed else SQUARED_NORM) + norm_headroom(belief)

    def clears(self, belief: Belief, weights: Tensor) -> bool:
        return self.seen(belief).reaches(weights, self.aim)

    def score(self, belief: Belief) -> float:
        return self.seen(belief).assess(belief.network.weights).metrics[self.task.metric]

    def confirms(self, means: Tensor, errors: Tensor) -> bool:
        return self.task.accuracy_of(means) >= self.task.accuracy

    def as_responses(self, rates: Tensor) -> tuple[Task, Tensor]:
        return Criterion(self._scored).as_responses(rates)

    def figures(self, rates: Tensor) -> dict[str, float]:
        return {self.task.metric: self._scored.accuracy_of(rates)}

    def true_figures(self, orders: Tensor, respond: Callable[[Tensor], Tensor] | None) -> dict[str, float]:
        figures = {f"true_{self.task.metric}": min(map(self.task.accuracy_of, orders))}
        if respond and len(self.whole.test_labels):
            held_out = self.whole.on_held_out_sample()
            figures[f"true_test_{self.task.metric}"] = held_out.accuracy_of(respond(held_out.inputs))
        return figures

    def holds_out(self, stimulation: np.ndarray) -> bool:
        return any(row.tobytes() in self.whole.held_out_stimuli for row in stimulation)


def _spread(inputs: Tensor, groups: Tensor, rows: Tensor, count: int) -> Tensor:
    """Return about `count` of the `rows`, or all if there are no more. Groups get equal room.

    Within a group they are evenly spaced along the direction in which its `inputs` vary most.
    """
    if len(rows) <= count:
        return rows
    kinds, driven, chosen = groups.unique(), inputs[:, inputs.any(0)], []
    for own in (rows[groups[rows] == kind] for kind in kinds):
        stimuli, wanted = driven[own].numpy(), min(len(own), count // len(kinds))
        centred = stimuli - stimuli.mean(0)
        order = np.argsort(centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1], kind="stable")
        chosen.append(own[order[((np.arange(wanted) + 0.5) * len(own) / wanted).astype(int)]])
    return torch.cat(chosen).sort().values


def count_inputs(
    n_features: int,
    encoding: str,
    chosen: list[int] | None,
    n_electrodes: int | None,
    n_neurons: int | None,
    most: int = 6,
) -> int:
    """By default up to the `most` for each feature, and two fifths of the neurons or electrodes in all."""
    if chosen is not None:
        count, limit = len(chosen), f"task.input_channels names only {len(chosen)}"
    else:
        room = (n_electrodes if isinstance(n_electrodes, int) else min(n_neurons or 100, 100)) * 2 // 5
        each = max(1, min(most, room // n_features))
        if each == 1 and encoding == "tuning" and n_features <= room and not (n_neurons or n_electrodes):
            each = 2  # one curve cannot be tuned, and the network is sized to fit
        count, limit = each * n_features, f"there are only {n_electrodes} electrodes"
        count = min(count, n_electrodes) if isinstance(n_electrodes, int) else count
    if count < n_features:
        raise InputError(
            f"{n_features} features need at least as many inputs, but {limit}: give more inputs, or fewer "
            "features, such as the leading principal components"
        )
    return count
