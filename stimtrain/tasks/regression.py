"""Regression: the outputs' count under each row of a table must stand for the row's label."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import normalize

from stimtrain.errors import InputError
from stimtrain.ranges import Count, Share, checked
from stimtrain.tasks import examples
from stimtrain.tasks.base import Pairs, Physics
from stimtrain.tasks.channels import AMPLITUDE, ChannelList, parse_channels
from stimtrain.tasks.criterion import Criterion, Objective
from stimtrain.tasks.examples import Columns, as_features, by_title, row_groups
from stimtrain.tasks.explained import ExplainedVariance, SquaredError
from stimtrain.tasks.rows import RowTask, TestShare, count_inputs

RATES = (0.1, 0.5)  # for the least and the greatest label, as shares of the amplitude; the first is over rest
OUTPUTS = 10  # by default; their counting noise then hides a twentieth of a well-spread label's variance
INPUTS = 24  # for a feature, at most; a curve needs a finer code than classes do
BATCH, GROUPS = 128, 5
FEWEST_ROWS = 10
NODES, CHANCES = map(torch.as_tensor, np.polynomial.hermite_e.hermegauss(15))


class Regression(RowTask):
    """Rows of features as stimuli. The tissue's answer is the outputs' mean rate, through a fixed scale.

    Answers are kept within the range of the training labels.

    Args:
        labels: [rows], numbers in any unit.
        r2: the share of the training labels' variance that single trials must explain.
        output_channels: all count equally. See `Classification` for the other arguments.

    Attributes:
        scale: [2, 2], two mean rates of the outputs, and below them the values that they stand for.
        overlap: how many distinct held-out rows have the features of a training row.
    """

    name = "regression"
    metric = "r2"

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
        r2: Share = 0.8,
        lasts: float = 0.0,
        amplitude: float = AMPLITUDE,
        split_seed: Count = 0,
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
        self.accuracy = float(r2)
        self.titles, table = examples.titled_features(features, labels, titles, keep)
        values = _as_values(labels, len(table), "labels")
        if (distinct := row_groups(table).max(initial=-1) + 1) < FEWEST_ROWS:
            raise InputError(f"a regression needs at least {FEWEST_ROWS} different rows, got {distinct}")
        if test_labels is None:
            held = examples.held_out_rows(table, np.zeros(len(table)), ["all"], test_share, split_seed)
            table, test_table, values, test_values = table[~held], table[held], values[~held], values[held]
        else:
            what = "held-out features"
            test_table = as_features(by_title(test_features, self.titles, what), table.shape[1], what)
            test_values = _as_values(test_labels, len(test_table), "held-out labels")
        for which, part in (("training", values), ("held-out", test_values)):
            if len(part) == 1:
                raise InputError(f"one {which} row has no variance: add rows, or change task.test_share")
            if len(part) and not np.ptp(part):
                raise InputError(
                    f"every {which} row has the label {part[0]:g}: there is no variance to explain"
                )
        self.features, self.test_features = table, test_table
        self.labels, self.test_labels = torch.as_tensor(values), torch.as_tensor(test_values)
        self.shares, self.test_shares = torch.ones_like(self.labels), torch.ones_like(self.test_labels)
        self.overlap = examples.overlap(table, test_table)

        chosen = parse_channels("input", input_channels), parse_channels("output", output_channels)
        n_inputs = count_inputs(table.shape[1], encoding, chosen[0], n_electrodes, n_neurons, most=INPUTS)
        n_outputs = len(chosen[1]) if chosen[1] else max(1, min(OUTPUTS, (n_neurons or 100) // 5))
        counts = n_inputs, n_outputs
        super().__init__(chosen, counts, 60, n_neurons, n_electrodes, lasts, physics, amplitude)
        self.scale = np.array([np.multiply(RATES, self.amplitude), [values.min(), values.max()]])
        self._encode(encoding, BATCH)

    def criteria(self) -> list[Criterion[Any]]:
        return [ExplainedVariance(self)]

    def pairs(self) -> Pairs:
        """Each group's mean input at full amplitude, with outputs as strong as its mean label."""
        groups = [self.groups == group for group in self.groups.unique()]
        inputs, labels = (
            torch.stack([part[own].mean(0) for own in groups]) for part in (self.inputs, self.labels)
        )
        targets = torch.as_tensor(np.interp(labels, self.scale[1], [0, 1]))[:, None]
        outputs = self.output_channels
        return Pairs(self.amplitude * normalize(inputs, torch.inf), outputs, targets.expand(-1, len(outputs)))

    @property
    def groups(self) -> Tensor:
        """Equally large, by the labels' rank."""
        return self.labels.argsort(stable=True).argsort() * GROUPS // len(self.labels)

    def values(self, readings: Tensor) -> Tensor:
        """Return the answers [trials] in `readings` [trials, N], without their gaps; NaN if all are."""
        return self._scaled(readings[:, self.output_channels].nanmean(-1))

    def target_rates(self, rows: Tensor) -> Tensor:
        """Return the outputs' mean rates that stand for the labels of those training `rows`."""
        return torch.as_tensor(np.interp(self.labels[rows], *self.scale[::-1]))

    def accuracy_of(self, rates: Tensor, rows: Tensor | slice = slice(None)) -> float:
        """Return the R2. A count is taken as normal, with a Poisson variance."""
        means, labels = rates[:, self.output_channels].mean(-1, keepdim=True).cpu(), self.labels[rows]
        spreads = (means.clamp_min(0) / (self.exposure * len(self.output_channels))).sqrt()
        errors = (self._scaled(means + spreads * NODES) - labels[:, None]).square() @ CHANCES / CHANCES.sum()
        return 1 - float(errors.mean() / labels.var(correction=0))

    def cost(self, weights: Tensor) -> Tensor:
        """Return the batch's mean squared error, as a share of the labels' variance, without any noise."""
        targets = self.target_rates(self.batch).to(weights)
        means = self._settled(weights, self.batch)[:, self.output_channels].mean(-1)
        return (means - targets).square().mean() / targets.var(correction=0)

    def objective(self) -> Objective:
        return SquaredError(self, self.accuracy)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"kind": "regression", "scale": self.scale}

    def _scaled(self, means: Tensor) -> Tensor:
        return torch.as_tensor(np.interp(means.numpy(force=True), *self.scale))


def _as_values(labels: ArrayLike, rows: int, what: str) -> np.ndarray:
    values = examples.as_labels(labels, rows, what)
    if any(isinstance(value, str) for value in values):
        raise InputError(f"a regression's {what} must all be numbers: for classes, use task=classification")
    return np.array(values, dtype=float)
