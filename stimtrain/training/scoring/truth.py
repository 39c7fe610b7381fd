"""The only reader of a simulator's true weights and responses."""

import copy
import math
from collections.abc import Callable, Generator
from contextlib import closing
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stimtrain.model.fixed_point import Solver
from stimtrain.model.rollout import trajectory
from stimtrain.tasks.association import Association
from stimtrain.tasks.base import Assessment, Task
from stimtrain.tasks.classification import SAMPLE, Classification
from stimtrain.tissue.culture import Culture
from stimtrain.tissue.rate import RateTissue
from stimtrain.training.parts import parts_of, passes
from stimtrain.training.scoring.scores import contrast, is_quick_to_assess
from stimtrain.training.setup import Setup
from stimtrain.training.stopping.forecast import MOST_CHECKS
from stimtrain.training.trained import network_of

FOLLOWED_MINUTES = 60.0  # for which a learned task is followed, unless it must last longer
SPARSER = 1.4  # the ratio of the times at which it is checked, if that is slow
ORDERS = 2  # other rows after which a classification's rows are presented


class Truth:
    """Judges a simulator: by its weights if it is the model, and by its own responses where it offers them.

    Attributes:
        judged_on: what the final verdict rests on.
        respond: gives the true mean rates [rows, N] under stimuli, if that is cheap enough for every cycle.
        is_model: whether the true weights and the run's activation are all there is to the tissue.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup, self._task, self._parts = setup, setup.task, parts_of(setup.task)
        self._tissue: Any = setup.tissue
        self.is_model = not hasattr(setup.tissue, "true_responses")
        has_outputs = all(isinstance(part, Association | Classification) for part in self._parts)
        # Such a tissue can also answer straight after another input, and its weights are not judged.
        self._in_any_order = has_outputs and hasattr(setup.tissue, "judged_on")
        self._by_responses = not self.is_model and (has_outputs or len(setup.task.probed_inputs) > 0)
        self.judged_on = (
            getattr(setup.tissue, "judged_on", "spike counts") if self._by_responses else "true weights"
        )
        is_cheap = self._in_any_order and self.judged_on == "true responses"
        self.respond: Callable[[Tensor], Tensor] | None = self._responses if is_cheap else None

    @classmethod
    def of(cls, setup: Setup) -> "Truth | None":
        """Return None if the tissue keeps the truth to itself. On an array, weights tell too little."""
        needed = ["true_weights", *["true_responses"] * bool(setup.electrodes.count)]
        return cls(setup) if all(getattr(setup.tissue, name, None) for name in needed) else None

    def weights(self) -> np.ndarray:
        return np.array(self._tissue.true_weights(), dtype=float)

    def reach(self) -> np.ndarray | None:
        true_reach = getattr(self._setup.simulator, "true_reach", None)
        return true_reach() if true_reach else None

    def peak_rate(self) -> dict[str, float]:
        peak = getattr(self._setup.simulator, "peak_rate", None)
        return {} if peak is None else {"peak_rate": peak}

    @torch.no_grad()
    def passes(self, responses_alone: bool) -> bool:
        """Say whether the task holds now. Where spikes would have to be counted, the model stands in."""
        if self.respond:
            return self.assess(responses_alone).learned
        return passes(self._task, torch.as_tensor(self.weights()), responses_alone)

    @torch.no_grad()
    def assess(self, responses_alone: bool) -> Assessment:
        """Give the final verdict, with any figures that the scores of the weights cannot give."""
        weights, new = torch.as_tensor(self.weights()), self._parts[0]
        if not self._by_responses:
            figures = (
                {"true_accuracy": new.assess(weights).metrics["accuracy"]}
                if isinstance(new, Classification)
                else {}
            )
            return Assessment(self.passes(responses_alone), figures)
        assessments = [self._assess_responses(part) for part in self._parts]
        is_learned = all(assessment.learned for assessment in assessments)
        if not (responses_alone or self._in_any_order):
            is_learned &= self._task.assess(weights).metrics.get("singular_value", 0) < 1
        return Assessment(is_learned, assessments[0].metrics)

    @torch.no_grad()
    def held_out_accuracy(self) -> dict[str, float]:
        task = self._parts[0]
        if not (
            isinstance(task, Classification) and len(task.test_inputs) and (self.is_model or self.respond)
        ):
            return {}
        rows = slice(None, None, math.ceil(len(task.test_inputs) / SAMPLE))
        inputs, labels = task.test_inputs[rows], task.test_labels[rows]
        if self.respond:
            rates = self.respond(inputs)
        else:
            rates = task.in_currents(inputs, task.physics.activation).responses(
                torch.as_tensor(self.weights())
            )
        return {"true_test_accuracy": float(task.chance_right(rates, labels, exact=True).mean())}

    @torch.no_grad()
    def lasting_minutes(self, in_use: bool, responses_alone: bool) -> float | None:
        """Return for how long the learned task would go on passing; None if that cannot be told.

        Args:
            in_use: hold the task's inputs in turn, for a cycle each. Otherwise the tissue rests.
        """
        setup, new = self._setup, self._parts[0]
        cycle_minutes = setup.clock.cycle_seconds / 60
        required = math.ceil(self._task.lasts / cycle_minutes)
        cycles = max(required, math.ceil(FOLLOWED_MINUTES / cycle_minutes))
        rows = torch.zeros(1, setup.electrodes.width, dtype=torch.float64)
        if in_use:
            rows = (
                new.inputs[np.random.default_rng(0).permutation(new.batch)]
                if isinstance(new, Classification)
                else new.inputs
            )
        if not (setup.simulator and len(rows)):
            return None
        growth, lasted = 1 if is_quick_to_assess(self._task) else SPARSER, None
        due = {cycles, *range(required, 0, -math.ceil(required / MOST_CHECKS) or -1)}
        with closing(self._future(rows[torch.arange(cycles) % len(rows)], responses_alone)) as future:
            for cycle, holds in enumerate(future):
                if lasted is None or cycle >= growth * lasted or cycle in due:
                    if not holds():
                        break
                    lasted = cycle
        return None if lasted is None else lasted * cycle_minutes

    def _future(self, protocol: Tensor, responses_alone: bool) -> Generator[Callable[[], bool], None, None]:
        """Yield, now and after each cycle of `protocol`, what says whether the task holds then."""
        setup, tissue = self._setup, self._tissue
        if isinstance(tissue, Culture) or (isinstance(tissue, RateTissue) and self.is_model):
            state = copy.deepcopy(tissue.state_dict())
            try:
                yield lambda: True
                for row in protocol.numpy():
                    RateTissue.stimulate(tissue, row)  # a subclass's own might take it for a real trial
                    yield partial(self.passes, responses_alone)
            finally:
                tissue.load_state_dict(state)
        elif not setup.electrodes.count:  # too slow to run on, or a user's: the model stands in
            weights, rule = (
                torch.as_tensor(self.weights()),
                copy.deepcopy(setup.true_rule or setup.rule).cpu(),
            )
            network = network_of(weights, self._task.physics.activation).with_solver(
                Solver(1e-7, 400, strict=False)
            )
            for later in chain([weights], (state.weights for state in trajectory(network, rule, protocol))):
                yield partial(passes, self._task, later, responses_alone)

    def _responses(self, stimulation: Tensor, *after: np.ndarray) -> Tensor:
        return torch.as_tensor(
            np.asarray(self._tissue.true_responses(stimulation.numpy(), *after), dtype=float)
        )

    def _assess_responses(self, task: Task) -> Assessment:
        """Judge the responses from rest and, if the tissue can, after other inputs. The worst counts."""
        inputs = task.inputs[task.sample] if isinstance(task, Classification) else task.probed_inputs
        if not len(inputs):
            return Assessment(task.is_learned(torch.as_tensor(self.weights())), {})
        before = inputs[:: math.ceil(len(inputs) / ORDERS)] if isinstance(task, Classification) else inputs
        orders = [self._responses(inputs)]
        orders += [self._responses(inputs, row) for row in before.numpy() if self._in_any_order]
        if isinstance(task, Classification):
            labels = task.labels[task.sample]
            accuracy = min(float(task.chance_right(rates, labels, exact=True).mean()) for rates in orders)
            return Assessment(accuracy >= task.accuracy, {"true_accuracy": accuracy})
        is_learned = all(task.confirms(rates, 0.0) for rates in orders)
        return Assessment(is_learned, contrast(task.describe(), torch.stack(orders).numpy()))
