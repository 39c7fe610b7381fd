"""What a controller is to plan for: the task as the estimate sees it, with room for the estimate's error."""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from stimtrain.control.reach import obstacle
from stimtrain.estimation.base import Bench, Estimator
from stimtrain.estimation.twin import TwinEstimator
from stimtrain.estimation.twin.probes import ROUGH, highest_rate
from stimtrain.tasks.association import Association
from stimtrain.tasks.base import Task
from stimtrain.tasks.classification import Classification
from stimtrain.tasks.joint import Joint
from stimtrain.tasks.stability import LOOP_GAIN

__all__ = ["goal_for", "obstacle"]

REPEATS = 32  # of each input, in which the test of "learned" should pass; it teaches too, and more undo it
STANDARD_ERRORS = 3.0  # of their mean, by which a plan must clear each mark
BEYOND = 0.004  # the current by which a plan aims further still, against the estimate's error
SQUARED_NORM = 0.13  # of a classification's weights, where no stimulus could stop a runaway
ACTIVITY_PRICE = 0.02  # on an array, where activity grows many synapses that the recordings do not resolve
ERROR_SHARE = 0.5  # of the wrong answers that a classification allows, which a plan may have


@dataclass(frozen=True)
class Goal:
    """How far beyond a task's own marks to plan.

    Attributes:
        margins: the rates by which to clear an association's lit and its dark mark.
        test_cycles: for how long the test's own probes of each input will change the synapses.
        pace: of plasticity, relative to the one for which the task's horizon was guessed.
        highest_rate: that a plan may evoke.
        can_inhibit: whether the rig has amplitudes below 0.
    """

    margins: tuple[float, float]
    test_cycles: float
    pace: float
    highest_rate: float
    can_inhibit: bool

    @classmethod
    def of(cls, bench: Bench, twin: TwinEstimator) -> "Goal":
        clock, potential = bench.clock, twin.fit.potential
        marks = twin.network.weights.new_tensor(getattr(bench.task, "marks", Association.marks))
        lit, dark = (
            STANDARD_ERRORS * (twin.fit.scatter(marks, clock.probe_seconds) / REPEATS).sqrt()
        ).tolist()
        repeats = 1 if twin.observation.is_exact else 2 * REPEATS  # as a test may need more
        test_cycles = potential.during_probes * clock.seconds(probes=repeats) / clock.cycle_seconds
        return cls(
            (lit, dark),
            test_cycles,
            float(potential.pace.mean()),
            highest_rate(bench),
            bench.electrodes.low < 0,
        )

    def applied(self, task: Task, twin: TwinEstimator) -> Task:
        """Return a copy of `task`, whose inputs are currents, that asks for this much more."""
        task = copy.copy(task)
        if isinstance(task, Joint):
            task = task.with_parts(self.applied(task.new, twin), self.applied(task.kept, twin))
        elif isinstance(task, Classification):
            if not self.can_inhibit:
                task.squared_norm = SQUARED_NORM
            if task.n_electrodes:
                task.activity_price = ACTIVITY_PRICE
            task = _more_accurate(task)
        elif isinstance(task, Association):
            task.aims, task.loop_gain = self._aims(task, twin), LOOP_GAIN
            (lit, dark), (lit_margin, dark_margin) = task.marks, self.margins
            task.marks = (lit + lit_margin, max(dark - dark_margin, dark / 2))
        task.highest_rate, task.horizon = self.highest_rate, max(1, round(task.horizon / self.pace))
        return task

    def _aims(self, task: Association, twin: TwinEstimator) -> Tensor:
        """Return the recurrent currents [patterns, outputs] to aim for."""
        network = twin.network
        at_lit, at_dark = (
            network.activation.inverse(torch.full_like(network.bias, mark))[task.outputs]
            for mark in task.marks
        )
        # Errors of the weights are errors of current, and as large for a dark output as for a lit one.
        room = self.margins[0] + BEYOND
        # The tissue must pass both as the test finds it and as the test leaves it.
        shift = self._current_shift_from_test_probes(task.inputs, twin)[:, task.outputs].clamp(-0.02, 0.02)
        aims = torch.where(
            task.lit.to(shift.device), at_lit + room + (-shift).relu(), at_dark - room - shift.relu()
        )
        return aims - task.inputs[:, task.outputs]

    def _current_shift_from_test_probes(self, currents: Tensor, twin: TwinEstimator) -> Tensor:
        network = twin.network
        rates = ROUGH(network.weights, currents, network.activation).rates
        change = (twin.rule.change(network.weights, rates, network.signs) * network.mask).sum(0)
        later = ((network.weights + self.test_cycles * change) * network.signs).relu() * network.signs
        return ROUGH(later, currents, network.activation, rates).rates @ later.T - rates @ network.weights.T


def _more_accurate(task: Task) -> Task:
    """Return `task` with fewer errors allowed in each classification, as unseen rows fare worse."""
    if isinstance(task, Joint):
        new, kept = _more_accurate(task.new), _more_accurate(task.kept)
        return task if new is task.new and kept is task.kept else task.with_parts(new, kept)
    if isinstance(task, Classification):
        task = copy.copy(task)
        task.accuracy = 1 - ERROR_SHARE * (1 - task.accuracy)
    return task


def goal_for(bench: Bench, estimator: Estimator) -> Task | None:
    """Return the task to plan for, or None if that is the bench's own."""
    if estimator.goal is not None:
        return estimator.goal
    if not isinstance(estimator, TwinEstimator):
        goal = _more_accurate(bench.task)
        return None if goal is bench.task else goal
    return Goal.of(bench, estimator).applied(estimator.seen_task(), estimator)
