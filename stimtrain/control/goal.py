"""What a controller is to plan for: the task as the estimate sees it, with room for the estimate's error."""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from stimtrain.control.reach import obstacle
from stimtrain.estimation.base import Bench, Estimator
from stimtrain.estimation.twin import TwinEstimator
from stimtrain.estimation.twin.probes import highest_rate
from stimtrain.tasks.association import Association
from stimtrain.tasks.base import Task
from stimtrain.tasks.classification import Classification
from stimtrain.tasks.joint import Joint
from stimtrain.tasks.stability import LOOP_GAIN

__all__ = ["goal_for", "obstacle"]

REPEATS = 48  # of each input, in which the test of "learned" should pass; a plan must outlast twice as many
STANDARD_ERRORS = 3.0  # of their mean, by which a plan must clear each mark
BEYOND = 0.009  # the current by which a plan aims further still, against the estimate's error
SQUARED_NORM = 0.13  # of a classification's weights, where no stimulus could stop a runaway
HEADROOM = 0.4  # the share of the present squared norm that is added to a plan's limit on it
ACTIVITY_PRICE = 0.02  # on an array, where activity grows many synapses that the recordings do not resolve
ARRAY_HORIZON = 0.25  # of the usual one, since unrecorded cells soon take the tissue off any plan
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
        headroom: on the limit of the weights' squared norm. An estimate's norm rises as its wiring becomes
            clear, and under a fixed limit the last plans would be spent on shrinking it.
    """

    margins: tuple[float, float]
    test_cycles: float
    pace: float
    highest_rate: float
    can_inhibit: bool
    headroom: float

    @classmethod
    def of(cls, bench: Bench, twin: TwinEstimator) -> "Goal":
        clock, potential = bench.clock, twin.fit.potential
        marks = twin.network.weights.new_tensor(getattr(bench.task, "marks", Association.marks))
        lit, dark = (
            STANDARD_ERRORS * (twin.fit.scatter(marks, clock.probe_seconds) / REPEATS).sqrt()
        ).tolist()
        # Probes are taken to teach at the full pace, since the fit of their share is loose.
        test_cycles = (
            0 if twin.observation.is_exact else clock.seconds(probes=2 * REPEATS) / clock.cycle_seconds
        )
        return cls(
            (lit, dark),
            test_cycles,
            float(potential.pace.mean()),
            highest_rate(bench),
            bench.electrodes.low < 0,
            HEADROOM * float(twin.network.weights.square().sum(1).mean()),
        )

    def applied(self, task: Task) -> Task:
        """Return a copy of `task`, whose inputs are currents, that asks for this much more."""
        task = copy.copy(task)
        if isinstance(task, Joint):
            task = task.with_parts(self.applied(task.new), self.applied(task.kept))
        elif isinstance(task, Classification):
            task.squared_norm = (task.squared_norm if self.can_inhibit else SQUARED_NORM) + self.headroom
            if task.n_electrodes:
                task.power = 1  # its plans are short, and have no gain to give away
            task = _more_accurate(task)
        elif isinstance(task, Association):
            (lit, dark), (lit_margin, dark_margin) = task.marks, self.margins
            task.marks = (lit + lit_margin, max(dark - dark_margin, dark / 2))
            task.aims, task.loop_gain = _aims(task), LOOP_GAIN
            task.squared_norm += self.headroom
        if task.n_electrodes and isinstance(getattr(task, "new", task), Classification):
            task.activity_price, task.recedes = ACTIVITY_PRICE, True
            task.horizon = round(ARRAY_HORIZON * task.horizon)
        if self.test_cycles and (inputs := _repeated_inputs(task)):
            task.test_probes = torch.cat(inputs), self.test_cycles
        task.highest_rate, task.horizon = self.highest_rate, max(1, round(task.horizon / self.pace))
        return task


def _aims(task: Association) -> Tensor:
    """Return the recurrent currents [patterns, outputs] to aim for."""
    at_lit, at_dark = (
        task.physics.activation.inverse(torch.full_like(task.inputs[0], mark))[task.outputs]
        for mark in task.marks
    )
    aims = torch.where(task.lit.to(at_lit.device), at_lit + BEYOND, at_dark - BEYOND)
    return aims - task.inputs[:, task.outputs]


def _repeated_inputs(task: Task) -> list[Tensor]:
    """Return the inputs of each association. A classification's test is spread over many rows."""
    if isinstance(task, Joint):
        return _repeated_inputs(task.new) + _repeated_inputs(task.kept)
    return [task.inputs] if isinstance(task, Association) else []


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
    return Goal.of(bench, estimator).applied(estimator.seen_task())
