"""The only reader of a simulator's true weights and responses."""

import copy
import math
from collections.abc import Callable, Generator
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stimtrain.model.dynamics import follow
from stimtrain.model.fixed_point import PRECISE
from stimtrain.model.rollout import trajectory
from stimtrain.tasks.criterion import Criterion
from stimtrain.tissue.culture import Culture
from stimtrain.tissue.rate import RateTissue
from stimtrain.training.scoring.scores import is_quick_to_assess
from stimtrain.training.setup import Setup
from stimtrain.training.stopping import MOST_CHECKS
from stimtrain.training.trained import network_of

FOLLOWED_MINUTES = 60.0  # for which a learned task is followed, unless it must last longer
SPARSER = 1.4  # the ratio of the times at which it is checked, if that is slow
ORDERS = 2  # other rows after which a graded task's many rows are presented


class Truth:
    """Judges a simulator: by its weights if it is the model, and by its own responses where it offers them.

    It asks what the test of "learned" asks, which depends on what the estimator's belief can show.

    Attributes:
        judged_on: what the final verdict rests on.
        respond: gives the true mean rates [rows, N] under stimuli, if that is cheap enough for every cycle.
        is_model: whether the true weights and the run's activation are all there is to the tissue.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup, self._criteria = setup, setup.criteria
        self._tissue: Any = setup.tissue
        self.is_model = not hasattr(setup.tissue, "true_responses")
        has_patterns = all(len(each.groups) or each.sequences is not None for each in self._criteria)
        # Such a tissue can also answer straight after another input, and its weights are not judged.
        self._in_any_order = has_patterns and hasattr(setup.tissue, "judged_on")
        is_probed = any(len(criterion.probed_inputs) for criterion in self._criteria)
        self._by_responses = not self.is_model and (has_patterns or is_probed)
        self.judged_on = (
            getattr(setup.tissue, "judged_on", "spike counts") if self._by_responses else "true weights"
        )
        self._is_cheap = self._in_any_order and self.judged_on == "true responses"
        is_static = self._is_cheap and all(each.sequences is None for each in self._criteria)
        self.respond: Callable[[Tensor], Tensor] | None = self._responses if is_static else None

    @classmethod
    def of(cls, setup: Setup) -> "Truth | None":
        """Return None if the tissue keeps the truth to itself. On an array, weights tell too little."""
        needed = ["true_weights", *["true_responses"] * bool(setup.electrodes.count)]
        if hasattr(setup.tissue, "true_responses"):  # its weights do not tell what it does in time either
            needed += ["true_sequence" for each in setup.criteria if each.sequences is not None]
        return cls(setup) if all(getattr(setup.tissue, name, None) for name in needed) else None

    def weights(self) -> np.ndarray:
        return np.array(self._tissue.true_weights(), dtype=float)

    def reach(self) -> np.ndarray | None:
        true_reach = getattr(self._setup.simulator, "true_reach", None)
        return true_reach() if true_reach else None

    def peak_rate(self) -> dict[str, float]:
        peak = getattr(self._setup.simulator, "peak_rate", None)
        return {} if peak is None else {"peak_rate": peak}

    def scores_in_time(self) -> dict[str, float]:
        """Return the metrics of a task in time, where the model on the true weights would get them wrong."""
        new = self._criteria[0]
        return {} if self.is_model or new.sequences is None else new.figures(self._orders(new)[0])

    @torch.no_grad()
    def passes(self) -> bool:
        """Say whether the task holds now. Where spikes would have to be counted, the model stands in."""
        if self._is_cheap:
            return all(self._responds_rightly(each, self._orders(each)) for each in self._criteria)
        return self._weights_pass(torch.as_tensor(self.weights()))

    @torch.no_grad()
    def judge(self) -> tuple[bool, dict[str, float]]:
        """Give the final verdict, with any figures that the scores of the weights cannot give."""
        new, respond = self._criteria[0], self._responses if self.is_model else self.respond
        if not self._by_responses:
            is_scored = new.trial_count("training")
            return self.passes(), new.true_figures(self._orders(new), respond) if is_scored else {}
        orders = [self._orders(criterion) for criterion in self._criteria]
        return all(map(self._responds_rightly, self._criteria, orders)), new.true_figures(orders[0], respond)

    @torch.no_grad()
    def lasting_minutes(self, in_use: bool) -> float | None:
        """Return for how long the learned task would go on passing; None if that cannot be told.

        Args:
            in_use: hold the task's inputs in turn, for a cycle each. Otherwise the tissue rests.
        """
        setup, new = self._setup, self._criteria[0]
        cycle_minutes = setup.clock.cycle_seconds / 60
        required = math.ceil(new.lasts / cycle_minutes)
        cycles = max(required, math.ceil(FOLLOWED_MINUTES / cycle_minutes))
        rows = torch.zeros(1, setup.electrodes.width, dtype=torch.float64)
        if in_use:  # a table's rows may be sorted by class
            rows = new.inputs[np.random.default_rng(0).permutation(new.batch) if new.is_graded else new.batch]
        if not (setup.simulator and len(rows)) or (in_use and new.sequences is not None):
            return None
        growth, lasted = 1 if is_quick_to_assess(new) else SPARSER, None
        due = {cycles, *range(required, 0, -math.ceil(required / MOST_CHECKS) or -1)}
        with closing(self._future(rows[torch.arange(cycles) % len(rows)])) as future:
            for cycle, holds in enumerate(future):
                if lasted is None or cycle >= growth * lasted or cycle in due:
                    if not holds():
                        break
                    lasted = cycle
        return None if lasted is None else lasted * cycle_minutes

    def _future(self, protocol: Tensor) -> Generator[Callable[[], bool], None, None]:
        """Yield, now and after each cycle of `protocol`, what says whether the task holds then."""
        setup, tissue = self._setup, self._tissue
        if isinstance(tissue, Culture) or (isinstance(tissue, RateTissue) and self.is_model):
            state = copy.deepcopy(tissue.state_dict())
            try:
                yield lambda: True
                for row in protocol.numpy():
                    RateTissue.stimulate(tissue, row)  # a subclass's own might take it for a real trial
                    yield self.passes
            finally:
                tissue.load_state_dict(state)
        elif not setup.electrodes.count:  # too slow to run on, or a user's: the model stands in
            network = network_of(torch.as_tensor(self.weights()), setup.task.physics.activation)
            rule = copy.deepcopy(setup.true_rule or setup.rule).cpu()
            yield self.passes
            for later in trajectory(network.with_solver(PRECISE), rule, protocol):
                yield partial(self._weights_pass, later.weights)

    def _weights_pass(self, weights: Tensor) -> bool:
        belief = self._setup.estimator.belief()
        return all(criterion.passes(belief, weights, criterion.task) for criterion in self._criteria)

    def _responses(self, stimulation: Tensor, *after: Tensor) -> Tensor:
        """Return the mean rates [rows, N], from rest or else straight `after` another stimulus [E]."""
        if self._by_responses:
            rates = self._tissue.true_responses(*(part.numpy() for part in (stimulation, *after)))
            return torch.as_tensor(np.asarray(rates, dtype=float))
        start = self._responses(after[0].expand_as(stimulation[:1])).expand_as(stimulation) if after else None
        activation = self._setup.task.physics.activation
        return PRECISE(torch.as_tensor(self.weights()), stimulation, activation, start).rates

    def _orders(self, criterion: Criterion[Any]) -> Tensor:
        """Return the responses [orders, rows, N] from rest and, if the tissue can, after other inputs."""
        if (sequences := criterion.sequences) is not None:
            if not self.is_model:
                return torch.as_tensor(self._tissue.true_sequence(sequences.numpy()))[None]
            weights, seconds = torch.as_tensor(self.weights()), self._setup.clock.seconds(probes=1)
            return follow(weights, sequences, self._setup.task.physics.activation, seconds)[0][None]
        inputs = criterion.inputs if len(criterion.groups) else criterion.probed_inputs
        if not len(inputs):
            return inputs
        before = inputs[:: math.ceil(len(inputs) / ORDERS)] if criterion.is_graded else inputs
        later = [self._responses(inputs, row) for row in before if self._in_any_order or self.is_model]
        return torch.stack([self._responses(inputs), *later])

    def _responds_rightly(self, criterion: Criterion[Any], orders: Tensor) -> bool:
        weights, task = torch.as_tensor(self.weights()), criterion.task
        if not len(orders):
            return bool(task.is_learned(weights))
        is_judged = not self._in_any_order and criterion.rests_on_estimate(self._setup.estimator.belief())
        responds = all(criterion.confirms(rates, torch.zeros(())) for rates in orders)
        return responds and (not is_judged or task.tolerates(weights, 0.0))
