"""Classification: each row of a table must make its own class's channels fire most."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import cross_entropy, normalize

from stimtrain.errors import InputError
from stimtrain.ranges import Count, Share, checked
from stimtrain.tasks import examples
from stimtrain.tasks.accuracy import Accuracy
from stimtrain.tasks.base import Pairs, Physics
from stimtrain.tasks.channels import AMPLITUDE, ChannelList, parse_channels
from stimtrain.tasks.criterion import Criterion, Objective
from stimtrain.tasks.examples import MOST_CLASSES, Columns, as_features, by_title, row_groups
from stimtrain.tasks.rows import RowTask, TestShare, count_inputs
from stimtrain.tasks.votes import CrossEntropy, by_class, highest, highest_poisson, logits, mean_votes

BATCH, BATCH_A_CLASS = (128, 512), 48  # training rows on which a plan is optimised


class Classification(RowTask):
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
        labels, test_labels: [rows], the classes' numbers, from 0.
        overlap: how many distinct held-out rows have the features of a training row.
        class_channels: [classes, channels each].
    """

    name = "classification"
    classes: list[Any]
    names: list[str]
    class_channels: Tensor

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
        self.classes = self._classes_of(given)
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
        self.overlap = examples.overlap(table, test_table)

        chosen = parse_channels("input", input_channels), parse_channels("output", output_channels)
        n_inputs = count_inputs(table.shape[1], encoding, chosen[0], n_electrodes, n_neurons)
        n_outputs = _count_outputs(len(self.classes), chosen[1], n_neurons)
        super().__init__(
            chosen, (n_inputs, n_outputs), 60, n_neurons, n_electrodes, lasts, physics, amplitude
        )
        self.class_channels = torch.tensor(self.output_channels).reshape(len(self.classes), -1)
        self._encode(encoding, int(np.clip(BATCH_A_CLASS * len(self.classes), *BATCH)))
        examples.warn_of_guessing(accuracy, self.classes)

    def _classes_of(self, labels: list[Any]) -> list[Any]:
        return examples.classes_of(labels)

    def criteria(self) -> list[Criterion[Any]]:
        return [Accuracy(self)]

    def pairs(self) -> Pairs:
        """Each class's mean input at full amplitude, which teaches more than its rows do one by one."""
        classes = self.labels.unique()
        means = torch.stack([self.inputs[self.labels == label].mean(0) for label in classes])
        targets = torch.eye(len(self.classes))[classes].repeat_interleave(self.class_channels.shape[1], 1)
        return Pairs(self.amplitude * normalize(means, torch.inf), self.output_channels, targets)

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

    def describe(self) -> dict[str, Any]:
        return (
            super().describe()
            | {"kind": "classification", "classes": self.classes, "names": self.names}
            | {"class_channels": self.class_channels.numpy()}
        )

    @property
    def _spikes_per_rate(self) -> float:
        return self.exposure * self.class_channels.shape[1]


def _shares(patterns: np.ndarray, labels: np.ndarray) -> Tensor:
    """Give each distinct pattern of features a weight of 1, shared among its labels by their frequency.

    Args:
        patterns: [rows], numbers that are equal where the features are.
    """
    _, first, counts = np.unique(patterns * MOST_CLASSES + labels, return_index=True, return_counts=True)
    shares = np.zeros(len(labels))
    shares[first] = counts / np.bincount(patterns)[patterns[first]]
    return torch.as_tensor(shares)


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
