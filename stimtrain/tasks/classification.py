"""Classification: each row of a table must make its own class's channels fire most."""

import copy
import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from stimtrain.errors import InputError
from stimtrain.model.fixed_point import Solver
from stimtrain.model.network import Network
from stimtrain.tasks.base import Assessment, Objective, Physics
from stimtrain.tasks.channels import INPUT_STRENGTH, ChannelList, ChannelTask, parse_channels
from stimtrain.tasks.cross_entropy import CrossEntropy, logits
from stimtrain.tasks.encoding import Encoding
from stimtrain.tasks.examples import as_features, as_labels, by_title, hold_out, representatives, titles_of
from stimtrain.tasks.spectrum import softplus_regularizer
from stimtrain.tasks.stability import loop_gains
from stimtrain.tasks.votes import highest, highest_poisson, mean_votes

log = logging.getLogger(__name__)

BATCH, BATCH_A_CLASS = (128, 512), 48  # training rows on which a plan is optimised
SAMPLE = 1024  # training rows on which weights are assessed
CLEAR_MISS = 0.05  # of accuracy on the batch, which spares assessing the sample
MOST_CLASSES = 100
SETTLE = Solver(2e-6, max_steps=300, step=0.7, strict=False, compiled=False)


class Classification(ChannelTask):
    """Rows of features as stimuli. The tissue answers by which class's channels count the most spikes.

    Args:
        features: [rows, columns], numbers in any unit.
        labels: [rows], numbers or text.
        test_share: of each class's rows, to hold out. It is not used if `test_features` are given.
        test_features, test_labels: held-out rows of your own, which keep their order.
        encoding: `tuning` or `direct`; see `Encoding.fit`. It is set from the training rows' features.
        accuracy: the share of single trials of training rows that must be right.
        split_seed: decides which rows are held out.
        names: what to call the classes, by their labels.
        titles: of the features; by default a data frame's own. Later data frames are matched by them.
        input_channels: shared out among the features, in order. See `Association`, also for the rest.
        output_channels: shared out equally among the classes, in sorted order of their labels.

    Attributes:
        classes: the labels as they were given, sorted. `names` has them as text.
        inputs, test_inputs: [rows, electrodes], the stimuli of the training rows and of the held-out ones.
        labels, test_labels: [rows], the classes' numbers, from 0.
        class_channels: [classes, channels each].
        sample: the training rows that stand for all in `assess`, and `batch` those of them for planning.
        exposure: the spikes that a channel at the maximal rate gives in one probe; see `with_exposure`.
    """

    name = "classification"
    cycles = 600
    horizon = 150
    scaffold = 0.4
    exposure = 100.0
    squared_norm = 0.18  # see `instability`; a lead needs smaller weights than an association's marks do
    power = 2.0  # see `CrossEntropy`
    accuracy: float
    classes: list[Any]
    names: list[str]
    titles: list[str] | None
    encoding: Encoding
    features: np.ndarray
    labels: Tensor
    test_labels: Tensor
    test_inputs: Tensor
    class_channels: Tensor
    batch: Tensor
    sample: Tensor

    def __init__(
        self,
        features: ArrayLike,
        labels: ArrayLike,
        *,
        test_share: float = 0.3,
        test_features: ArrayLike | None = None,
        test_labels: ArrayLike | None = None,
        encoding: str = "tuning",
        accuracy: float = 0.9,
        lasts: float = 0.0,
        split_seed: int = 0,
        names: Mapping[Any, str] | None = None,
        titles: Sequence[str] | None = None,
        input_channels: ChannelList = None,
        output_channels: ChannelList = None,
        n_neurons: int | None = None,
        n_electrodes: int | None = None,
        physics: Physics | None = None,
    ) -> None:
        if isinstance(accuracy, bool) or not (isinstance(accuracy, Real) and 0 < accuracy <= 1):
            raise InputError(f"task.accuracy must be above 0 and at most 1, as in 0.9; got {accuracy!r}")
        if not (isinstance(split_seed, Integral) and split_seed >= 0):
            raise InputError(f"task.split_seed must be a whole number of at least 0, got {split_seed!r}")
        table, self.titles = as_features(features), list(titles) if titles else titles_of(features)
        given = as_labels(labels, len(table))
        self.accuracy, self.classes = float(accuracy), _classes(given)
        self.names = [str((names or {}).get(label, label)) for label in self.classes]
        numbers = self._numbered(given)
        if test_features is None and test_labels is None:
            held = hold_out(numbers, self.names, test_share, split_seed)
            table, numbers, test_table, test_numbers = (
                table[~held],
                numbers[~held],
                table[held],
                numbers[held],
            )
        elif test_features is None or test_labels is None:
            raise InputError("held-out rows of your own need both test_features and test_labels")
        else:
            test_features = by_title(test_features, self.titles, "held-out features")
            test_table = as_features(test_features, table.shape[1], "held-out features")
            test_numbers = self._numbered(as_labels(test_labels, len(test_table), "held-out labels"))
        self.features, self.test_features = table, test_table
        self.labels, self.test_labels = torch.as_tensor(numbers), torch.as_tensor(test_numbers)

        chosen = parse_channels("input", input_channels), parse_channels("output", output_channels)
        n_inputs = _count_inputs(table.shape[1], encoding, chosen[0], n_electrodes, n_neurons)
        n_outputs = _count_outputs(len(self.classes), chosen[1], n_neurons)
        super().__init__(chosen, (n_inputs, n_outputs), 60, n_neurons, n_electrodes, lasts, physics)
        self.class_channels = torch.tensor(self.output_channels).reshape(len(self.classes), -1)
        self.encoding = Encoding.fit(encoding, table, n_inputs)
        strengths = self.encoding(table)
        if not np.ptp(strengths, axis=0).any():
            raise InputError("no feature varies among the training rows, so nothing tells the classes apart")
        self.inputs, self.test_inputs = self._stimuli(strengths), self._stimuli(self.encoding(test_table))
        in_batch = int(np.clip(BATCH_A_CLASS * len(self.classes), *BATCH))
        sample = representatives(strengths, numbers, SAMPLE)
        self.sample = torch.as_tensor(sample)
        self.batch = self.sample[representatives(strengths[sample], numbers[sample], in_batch)]
        if (commonest := np.bincount(numbers)).max() >= accuracy * len(numbers):
            log.warning(
                "Always answering %r would reach task.accuracy=%g. Ask for more, or balance the classes.",
                self.names[commonest.argmax()],
                accuracy,
            )

    def on_rows(self, rows: Tensor) -> Self:
        """Return this task with only those training `rows`: its `sample` or its `batch`."""
        task = copy.copy(self)
        task.inputs, task.labels = self.inputs[rows], self.labels[rows]
        task.sample, task.batch = torch.arange(len(rows)), torch.searchsorted(rows, self.batch)
        return task

    def through(self, network: Network) -> Self:
        """Only the `sample` goes through, since this is done in every cycle."""
        return ChannelTask.through(self.on_rows(self.sample), network)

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

    def cost(self, weights: Tensor) -> Tensor:
        """Return the cross-entropy of the batch; see `CrossEntropy`."""
        votes = self.votes(self._settled(weights, self.batch))
        labels = self.labels[self.batch].to(weights.device)
        return torch.nn.functional.cross_entropy(logits(votes * self._spikes_per_rate), labels)

    def regularization(self, weights: Tensor) -> Tensor:
        return softplus_regularizer(weights)

    def objective(self) -> Objective:
        rows = self.inputs[self.batch], self.labels[self.batch]
        return CrossEntropy(
            *rows,
            self.class_channels,
            self.physics.activation,
            self.exposure,
            self.accuracy,
            self.squared_norm,
            self.power,
        )

    @torch.no_grad()
    def assess(self, weights: Tensor) -> Assessment:
        """The accuracy is the lower of that from rest and that after another row."""
        weights = weights.float()  # twice as fast, and as good for an accuracy
        rates = self._settled(weights, self.sample)
        after = self._settled(weights, self.sample, rates.roll(len(rates) // 2, 0))
        accuracy = min(self._accuracy_of(each, self.sample) for each in (rates, after))
        gain = float(loop_gains(weights, rates, self.physics.activation).max())
        return Assessment(accuracy >= self.accuracy, {"accuracy": accuracy, "loop_gain": gain})

    @torch.no_grad()
    def is_learned(self, weights: Tensor) -> bool:
        if len(self.batch) < len(self.sample):
            on_batch = self._accuracy_of(self._settled(weights.float(), self.batch), self.batch)
            if on_batch < self.accuracy - CLEAR_MISS:
                return False
        return self.assess(weights).learned

    @property
    def confirming_inputs(self) -> Tensor:
        return self.inputs[self.batch]

    def confirms(self, responses: Tensor, error: float) -> bool:
        against = torch.zeros_like(responses)
        against[:, self.output_channels] = error
        against.scatter_(1, self.class_channels[self.labels[self.batch]].to(responses.device), -error)
        return self._accuracy_of(responses + against, self.batch) >= self.accuracy

    def needs(self, lost: Sequence[int]) -> list[int]:
        """Every output is needed, since it votes, and at least one input."""
        inputs = self.input_neurons if set(self.input_neurons) <= set(lost) else []
        return inputs + [neuron for neuron in lost if neuron in self.output_channels]

    def describe(self) -> dict[str, Any]:
        arrays = ("test_inputs", "labels", "test_labels", "class_channels", "features", "test_features")
        return (
            super().describe()
            | {"kind": "classification", "classes": self.classes, "names": self.names, "titles": self.titles}
            | {"accuracy": self.accuracy, "exposure": self.exposure}
            | {name: np.asarray(getattr(self, name)) for name in arrays}
            | {f"encoding_{name}": array for name, array in asdict(self.encoding).items()}
        )

    @property
    def _spikes_per_rate(self) -> float:
        return self.exposure * self.class_channels.shape[1]

    def _settled(self, weights: Tensor, rows: Tensor, start: Tensor | None = None) -> Tensor:
        return SETTLE(weights, self.inputs[rows].to(weights), self.physics.activation, start).rates

    def _accuracy_of(self, rates: Tensor, rows: Tensor) -> float:
        return float(self.chance_right(rates, self.labels[rows], exact=True).mean())

    def _numbered(self, labels: list[Any]) -> np.ndarray:
        number = {label: k for k, label in enumerate(self.classes)}
        for unknown in (label for label in labels if label not in number):
            raise InputError(
                f"a held-out row has the label {unknown!r}, which no training row has: correct it, or leave "
                "the row out"
            )
        return np.array([number[label] for label in labels], dtype=np.int64)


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
    stimuli[:, task["input_channels"]] = INPUT_STRENGTH * strengths
    rates = network.with_solver(SETTLE)(torch.as_tensor(stimuli).to(network.weights))
    votes = mean_votes(rates, torch.as_tensor(task["class_channels"]))
    return np.asarray(task["classes"])[votes.argmax(-1).cpu().numpy()]


def _classes(labels: list[Any]) -> list[Any]:
    classes = sorted(set(labels))
    if len(classes) < 2:
        raise InputError(f"a classification needs at least two different labels, got {classes}")
    if len(classes) > MOST_CLASSES:
        raise InputError(
            f"there are {len(classes)} different labels, and at most {MOST_CLASSES} classes can be taught: "
            "check that they are labels, and not measurements or the rows' names"
        )
    return classes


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
