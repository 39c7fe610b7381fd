"""Classification: each row of a table must make its own class's channels fire most."""

import copy
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import cross_entropy

from stimtrain.errors import InputError
from stimtrain.model.fixed_point import Solver
from stimtrain.model.network import Network
from stimtrain.ranges import Count, Share, checked, number
from stimtrain.tasks import examples
from stimtrain.tasks.accuracy import Accuracy
from stimtrain.tasks.base import Assessment, Physics
from stimtrain.tasks.channels import AMPLITUDE, ChannelList, ChannelTask, parse_channels
from stimtrain.tasks.criterion import Criterion, Objective
from stimtrain.tasks.encoding import Encoding
from stimtrain.tasks.examples import MOST_CLASSES, Columns, as_features, by_title, row_groups
from stimtrain.tasks.stability import loop_gains
from stimtrain.tasks.votes import CrossEntropy, by_class, highest, highest_poisson, logits, mean_votes

log = logging.getLogger(__name__)

BATCH, BATCH_A_CLASS = (128, 512), 48  # training rows on which a plan is optimised
SAMPLE = 1024  # training rows on which weights are assessed
CLEAR_MISS = 0.05  # of accuracy on the batch, which spares assessing the sample
MOST_STORED = 1_000_000  # numbers in the stimuli that task.npz holds whole
SETTLE = Solver(2e-6, max_steps=300, step=0.7, strict=False, compiled=False)
TestShare = Annotated[float, number("at least 0 and below 1", ge=0, lt=1)]


class Classification(ChannelTask):
    """Rows of features as stimuli. The tissue answers by which class's channels count the most spikes.

    Classes count equally in the loss and in every accuracy, however many rows each has. Equal rows
    count once.

    Args:
        features: [rows, columns], numbers in any unit.
        labels: [rows], numbers or text.
        test_share: of each class's rows, to hold out. It is not used if `test_features` are given.
        test_features, test_labels: held-out rows of your own, which keep their order.
        encoding: `tuning` or `direct`; see `Encoding.fit`. It is set from the training rows' features.
        accuracy: the share of single trials of training rows that must be right, averaged over the classes.
        split_seed: decides which rows are held out.
        names: what to call the classes, by their labels.
        titles: of the features; by default a data frame's own. Later data frames are matched by them.
        keep: columns that are features though they look like an id or a copy of the label: titles, an
            array's numbers, or True for all.
        input_channels: shared out among the features, in order. See `Association`, also for the rest.
        output_channels: shared out equally among the classes, in sorted order of their labels.

    Attributes:
        classes: the labels as they were given, sorted. `names` has them as text.
        inputs, test_inputs: [rows, electrodes], the stimuli of the training rows and of the held-out ones.
        labels, test_labels: [rows], the classes' numbers, from 0.
        shares, test_shares: [rows], how much each row counts within its class; 0 for a repeat.
        overlap: how many distinct held-out rows have the features of a training row.
        class_channels: [classes, channels each].
        sample: the training rows that stand for all in `assess`, and `batch` those of them for planning.
        exposure: the spikes that a channel at the maximal rate gives in one probe; see `with_exposure`.
    """

    name = "classification"
    cycles = 600
    horizon = 150
    exposure = 100.0
    accuracy: float
    classes: list[Any]
    names: list[str]
    titles: list[str] | None
    encoding: Encoding
    features: np.ndarray
    labels: Tensor
    shares: Tensor
    test_labels: Tensor
    test_inputs: Tensor
    class_channels: Tensor
    batch: Tensor
    sample: Tensor

    @checked("task")
    def __init__(
        self,
        features: ArrayLike,
        labels: ArrayLike,
        *,
        test_share: TestShare = 0.3,
        test_features: ArrayLike | None = None,
        test_labels: ArrayLike | None = None,
        encoding: str = "tuning",
        accuracy: Share = 0.9,
        lasts: float = 0.0,
        amplitude: float = AMPLITUDE,
        split_seed: Count = 0,
        names: Mapping[Any, str] | None = None,
        titles: Sequence[str] | None = None,
        keep: Columns = None,
        input_channels: ChannelList = None,
        output_channels: ChannelList = None,
        n_neurons: int | None = None,
        n_electrodes: int | None = None,
        physics: Physics | None = None,
    ) -> None:
        if (test_features is None) != (test_labels is None):
            raise InputError("held-out rows of your own need both test_features and test_labels")
        self.accuracy = float(accuracy)
        self.titles, table = examples.titled_features(features, labels, titles, keep)
        given = examples.as_labels(labels, len(table))
        self.classes = examples.classes_of(given)
        self.names = [str((names or {}).get(label, label)) for label in self.classes]
        numbers = examples.numbered(given, self.classes)
        if test_share or test_features is not None:
            examples.refuse_leaks(table, numbers, self.titles or [*map(str, range(table.shape[1]))], keep)
        if test_labels is None:
            held = examples.held_out_rows(table, numbers, self.names, test_share, split_seed)
            table, test_table = table[~held], table[held]
            numbers, test_numbers = numbers[~held], numbers[held]
        else:
            what = "held-out features"
            test_table = as_features(by_title(test_features, self.titles, what), table.shape[1], what)
            given = examples.as_labels(test_labels, len(test_table), "held-out labels")
            test_numbers = examples.numbered(given, self.classes)
        self.features, self.test_features = table, test_table
        self.labels, self.test_labels = torch.as_tensor(numbers), torch.as_tensor(test_numbers)
        known, unseen = np.split(row_groups(np.concatenate([table, test_table])), [len(table)])
        self.shares, self.test_shares = _shares(known, numbers), _shares(unseen, test_numbers)
        self.overlap = len(np.intersect1d(known, unseen))
        if self.overlap:
            log.warning(
                "%d of the held-out rows are also training rows, and flatter the score.", self.overlap
            )

        chosen = parse_channels("input", input_channels), parse_channels("output", output_channels)
        n_inputs = _count_inputs(table.shape[1], encoding, chosen[0], n_electrodes, n_neurons)
        n_outputs = _count_outputs(len(self.classes), chosen[1], n_neurons)
        super().__init__(
            chosen, (n_inputs, n_outputs), 60, n_neurons, n_electrodes, lasts, physics, amplitude
        )
        self.copies = n_inputs  # one input is enough to go on with
        self.class_channels = torch.tensor(self.output_channels).reshape(len(self.classes), -1)
        self.encoding = Encoding.fit(encoding, table, n_inputs)
        if not np.ptp(table, axis=0).any():
            raise InputError("no feature varies among the training rows, so nothing tells the classes apart")
        self.inputs, self.test_inputs = (self._stimuli(self.encoding(part)) for part in (table, test_table))
        in_batch = int(np.clip(BATCH_A_CLASS * len(self.classes), *BATCH))
        self.sample = _spread(self.inputs, self.labels, self.shares.nonzero()[:, 0], SAMPLE)
        self.batch = _spread(self.inputs, self.labels, self.sample, in_batch)
        if accuracy * len(self.classes) <= 1:
            log.warning("Guessing would reach task.accuracy=%g. Ask for more.", accuracy)

    def criteria(self) -> list[Criterion[Any]]:
        return [Accuracy(self)]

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
        task.batch = _spread(task.inputs, task.labels, task.shares.nonzero()[:, 0], SAMPLE)
        return task.on_rows(task.batch)

    @cached_property
    def held_out_stimuli(self) -> set[bytes]:
        """Those of the held-out rows that no training row shares."""
        return {row.tobytes() for row in self.test_inputs.numpy()}.difference(map(bytes, self.inputs.numpy()))

    def with_exposure(self, exposure: float) -> Self:
        task = copy.copy(self) if exposure != self.exposure else self
        task.exposure = exposure
        return task

    def votes(self, readings: Tensor) -> Tensor:
        """Return the mean [..., classes] of each class's channels in `readings` [..., N], gaps left out."""
        return mean_votes(readings, self.class_channels)

    def answers(self, readings: Tensor, exact: bool) -> Tensor:
        """Return the chance [..., classes] of each answer, in trials that gave `readings` [..., N].

        Args:
            exact: whether these are mean rates, from which a probe would count Poisson spikes. Otherwise
                the highest vote is the answer, and ties share it.
        """
        votes = self.votes(readings.detach())
        return highest_poisson(votes * self._spikes_per_rate) if exact else highest(votes)

    def chance_right(self, readings: Tensor, labels: Tensor, exact: bool) -> Tensor:
        """Return the chance [trials] that each of `readings` [trials, N] gives its label; see `answers`."""
        return self.answers(readings, exact).gather(-1, labels.to(readings.device)[:, None])[:, 0]

    def row_weights(self, rows: Tensor | slice) -> Tensor:
        """Return how much each of those training `rows` counts. Every class has the same total."""
        return by_class(self.shares[rows], self.labels[rows])

    def accuracy_of(self, rates: Tensor, rows: Tensor | slice = slice(None)) -> float:
        """Return the accuracy that mean `rates` [rows, N] under those training `rows` imply."""
        return float(self.chance_right(rates, self.labels[rows], exact=True).cpu() @ self.row_weights(rows))

    def cost(self, weights: Tensor) -> Tensor:
        """Return the cross-entropy of the batch; see `CrossEntropy`."""
        scores = logits(self.votes(self._settled(weights, self.batch)) * self._spikes_per_rate)
        each = cross_entropy(scores, self.labels[self.batch].to(weights.device), reduction="none")
        return each @ self.row_weights(self.batch).to(each)

    def objective(self) -> Objective:
        return CrossEntropy(self, self.accuracy)

    @torch.no_grad()
    def assess(self, weights: Tensor) -> Assessment:
        """The accuracy is the lower of that from rest and that after another row."""
        weights = weights.float()  # twice as fast, and as good for an accuracy
        rates = self._settled(weights, self.sample)
        after = self._settled(weights, self.sample, rates.roll(len(rates) // 2, 0))
        accuracy = min(self.accuracy_of(each, self.sample) for each in (rates, after))
        gain = float(loop_gains(weights, rates, self.physics.activation).max())
        return Assessment(accuracy >= self.accuracy, {"accuracy": accuracy, "loop_gain": gain})

    def is_learned(self, weights: Tensor) -> bool:
        return self.reaches(weights, self.accuracy)

    @torch.no_grad()
    def reaches(self, weights: Tensor, accuracy: float) -> bool:
        """Say whether `weights` have at least this `accuracy`."""
        if len(self.batch) < len(self.sample):
            on_batch = self.accuracy_of(self._settled(weights.float(), self.batch), self.batch)
            if on_batch < accuracy - CLEAR_MISS:
                return False
        return self.assess(weights).metrics["accuracy"] >= accuracy

    @property
    def confirming_inputs(self) -> Tensor:
        return self.inputs[self.batch]

    def describe(self) -> dict[str, Any]:
        """The stimuli of a large table are cut to the rows `input_rows` and `test_input_rows`."""
        arrays = ("test_inputs", "labels", "test_labels", "class_channels", "features", "test_features")
        description: dict[str, Any] = (
            super().describe()
            | {"kind": "classification", "classes": self.classes, "names": self.names, "titles": self.titles}
            | {"accuracy": self.accuracy, "exposure": self.exposure}
            | {name: np.asarray(getattr(self, name)) for name in arrays}
            | {f"encoding_{name}": array for name, array in asdict(self.encoding).items()}
        )
        for name in ("input", "test_input"):
            if (stimuli := description[f"{name}s"]).size > MOST_STORED:
                rows = np.arange(0, len(stimuli), math.ceil(stimuli.size / MOST_STORED))
                description |= {f"{name}s": stimuli[rows], f"{name}_rows": rows}
        return description

    @property
    def _spikes_per_rate(self) -> float:
        return self.exposure * self.class_channels.shape[1]

    def _settled(self, weights: Tensor, rows: Tensor, start: Tensor | None = None) -> Tensor:
        return SETTLE(weights, self.inputs[rows].to(weights), self.physics.activation, start).rates


@torch.no_grad()
def predict(task: Mapping[str, Any], network: Network, features: ArrayLike) -> np.ndarray:
    """Return the label of each row of `features` [rows, columns], by the `network`'s mean rates.

    Args:
        task: what `Classification.describe` returned.
    """
    if task.get("kind") != "classification":
        raise InputError(f"only a classification predicts labels, and this task is {task.get('name')}")
    encoding = Encoding(*(np.asarray(task[f"encoding_{part.name}"]) for part in fields(Encoding)))
    strengths = encoding(as_features(by_title(features, task["titles"]), task["features"].shape[1]))
    stimuli = np.zeros((len(strengths), task["inputs"].shape[1]))
    stimuli[:, task["input_channels"]] = task["amplitude"] * strengths
    rates = network.with_solver(SETTLE)(torch.as_tensor(stimuli).to(network.weights))
    votes = mean_votes(rates, torch.as_tensor(task["class_channels"]))
    return np.asarray(task["classes"])[votes.argmax(-1).cpu().numpy()]


def _shares(patterns: np.ndarray, labels: np.ndarray) -> Tensor:
    """Give each distinct pattern of features a weight of 1, shared among its labels by their frequency.

    Args:
        patterns: [rows], numbers that are equal where the features are.
    """
    _, first, counts = np.unique(patterns * MOST_CLASSES + labels, return_index=True, return_counts=True)
    shares = np.zeros(len(labels))
    shares[first] = counts / np.bincount(patterns)[patterns[first]]
    return torch.as_tensor(shares)


def _spread(inputs: Tensor, labels: Tensor, rows: Tensor, count: int) -> Tensor:
    """Return about `count` of the `rows`, or all if there are no more. Classes get equal room.

    Within a class they are evenly spaced along the direction in which its `inputs` vary most.
    """
    if len(rows) <= count:
        return rows
    classes, driven, chosen = labels.unique(), inputs[:, inputs.any(0)], []
    for own in (rows[labels[rows] == label] for label in classes):
        stimuli, wanted = driven[own].numpy(), min(len(own), count // len(classes))
        centred = stimuli - stimuli.mean(0)
        order = np.argsort(centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1], kind="stable")
        chosen.append(own[order[((np.arange(wanted) + 0.5) * len(own) / wanted).astype(int)]])
    return torch.cat(chosen).sort().values


def _count_inputs(
    n_features: int, encoding: str, chosen: list[int] | None, n_electrodes: int | None, n_neurons: int | None
) -> int:
    """By default up to six for each feature, and two fifths of the neurons or electrodes in all."""
    if chosen is not None:
        count, limit = len(chosen), f"task.input_channels names only {len(chosen)}"
    else:
        room = (n_electrodes if isinstance(n_electrodes, int) else min(n_neurons or 100, 100)) * 2 // 5
        each = max(1, min(6, room // n_features))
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


def _count_outputs(n_classes: int, chosen: list[int] | None, n_neurons: int | None) -> int:
    """By default up to five for each class, and a fifth of the neurons in all."""
    if chosen is None:
        return n_classes * (
            max(1, min(5, n_neurons // 5 // n_classes)) if n_neurons else 5 - 2 * (n_classes > 4)
        )
    if not chosen or len(chosen) % n_classes:
        raise InputError(
            f"task.output_channels names {len(chosen)} channels, which cannot be shared out equally among "
            f"{n_classes} classes"
        )
    return len(chosen)
