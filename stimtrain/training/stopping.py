"""The one test of "learned", for every task and every estimator."""

import copy
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from stimtrain.estimation.base import Estimator
from stimtrain.estimation.weight_check import WeightTest
from stimtrain.model.belief import Belief
from stimtrain.model.fixed_point import PRECISE
from stimtrain.model.rollout import trajectory
from stimtrain.tasks.criterion import Criterion
from stimtrain.tasks.sequential import Recorder, Risk, SequentialTest, Verdict

MOST_CHECKS = 64  # of the task along a rest
PATIENCE = 100  # cycles to train for a margin that covers an unresolved gain, before giving up


@dataclass
class Backoff:
    """Each failed test waits longer, so that tests take an ever smaller share of the tissue's time."""

    failures: int = 0
    cycles: int = 0  # until the next test
    objection: str = ""


class LearnedTest:
    """The belief says when a test is worth its probes, and fresh recordings decide.

    Args:
        present: records the rates [rows, N] under a task's inputs, sent as they are.
        unresponsive: drives the given channels, and returns those that do not follow.
        sequence: like `present`, for rows that follow each other with no rest.

    Attributes:
        left_out: of the latest test, the trials with `bursts` and the readings that were `gaps`.
    """

    def __init__(
        self,
        estimator: Estimator,
        present: Callable[[Tensor], Tensor],
        unresponsive: Callable[[Sequence[int]], list[int]] = lambda channels: [],
        sequence: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self._bench, self._estimator, self._unresponsive = estimator.bench, estimator, unresponsive
        self._criteria, self._calibration = self._bench.criteria, estimator.calibration
        self.recorder = Recorder(
            lambda sent: estimator.calibration.rates(present(sent)),
            estimator.belief,
            self._bench.rng,
            sequence and (lambda sent: estimator.calibration.rates(sequence(sent))),
        )
        self.risk, self._backoff, self._sent = Risk(), Backoff(), 0
        self._undecided = 0  # cycles in which only an unresolved gain stood in the way
        self.left_out: Counter[str] = Counter()

    @property
    def name(self) -> str:
        """What result.json calls the test. It depends on the belief, so it needs a survey."""
        names = sorted({criterion.test_name for criterion in self._criteria if criterion.test_name})
        return " and ".join([*names, "checked estimate"] if self._on_estimate() else names)

    @torch.no_grad()
    def __call__(self, last: bool = False, is_between_plans: bool = False) -> Verdict:
        """Judge the tissue as it is now.

        Args:
            last: this is the last chance, so the decision may not be put off.
            is_between_plans: the tissue will get no better by waiting, and a test that fails still shows
                what the next plan must mend.
        """
        backoff, clock = self._backoff, self._bench.clock
        backoff.cycles = max(0, backoff.cycles - 1)
        if verdict := self._objection_of_belief(0.0 if last or is_between_plans else self.risk.z):
            return verdict
        if backoff.cycles and not last:
            return Verdict(False, backoff.objection)
        self.left_out, self._sent = Counter(), 0
        if objection := self._objection_of_recordings():
            backoff.failures, backoff.objection = backoff.failures + 1, objection
            backoff.cycles = math.ceil(
                backoff.failures * clock.seconds(probes=self._sent) / clock.cycle_seconds
            )
            return Verdict(False, objection)
        if self._calibration.systematic and self._on_estimate():  # no training can mend a misfit
            reason = "the recordings contradict the model, so they cannot vouch for the estimated weights"
            return Verdict(False, reason, final=True)
        outputs = {channel for each in self._criteria if each.test_name for channel in each.outputs}
        if stuck := self._unresponsive(sorted(outputs)):  # it would pass for always lit, or for always dark
            named = " and ".join(f"channel {channel}" for channel in stuck)
            return Verdict(False, f"output {named} no longer follows its stimulus", final=True)
        return Verdict(True)

    def snapshot(self) -> dict[str, Any]:
        """It holds the calibration, which an estimator with its own `snapshot` may leave out."""
        calibration = copy.deepcopy(dict(self._calibration.state_dict()))
        check = {"undecided": self._undecided, "calibration": calibration}
        return {"backoff": asdict(self._backoff), "check": check, "left_out": dict(self.left_out)}

    def restore(self, state: dict[str, Any]) -> None:
        self._backoff, self._undecided = Backoff(**state["backoff"]), state["check"]["undecided"]
        self._calibration.load_state_dict(state["check"]["calibration"], strict=False)
        self.left_out = Counter(state["left_out"])

    def _on_estimate(self) -> list[Criterion]:
        """Return the criteria of which no response can show everything."""
        belief = self._estimator.belief()
        return [criterion for criterion in self._criteria if criterion.rests_on_estimate(belief)]

    def _objection_of_belief(self, z: float) -> Verdict | None:
        belief = self._estimator.belief()
        if not self._all_pass(belief, belief.network.weights):
            return Verdict(False)
        for criterion in self._criteria:
            if doubt := criterion.doubt(belief, z):
                return Verdict(False, doubt)
        minutes = max(criterion.lasts for criterion in self._criteria)
        if minutes and not self._lasts(belief, minutes):
            return Verdict(False, f"it is not forecast to last for {minutes:g} minutes of rest")
        unresolved = self._calibration.unresolved  # the survey's self-synapses that may be errors of gain
        without = belief.network.weights - unresolved.diag()
        if not unresolved.any() or all(each.passes(belief, without) for each in self._on_estimate()):
            return None
        self._undecided += 1
        reason = (
            f"the recordings cannot tell self-synapses of up to {unresolved.abs().max():.2g} from an "
            "error in the rig's gain, and the task is not learned if it is the gain: calibrate the rig"
        )
        return Verdict(False, reason, final=self._undecided > PATIENCE)

    def _lasts(self, belief: Belief, minutes: float) -> bool:
        """Say whether the weights are forecast to pass all through so many minutes of rest."""
        cycles = math.ceil(60 * minutes / self._bench.clock.cycle_seconds)
        rest = belief.network.weights.new_zeros(cycles, self._bench.electrodes.width)
        path = enumerate(trajectory(belief.network.with_solver(PRECISE), belief.rule, rest), 1)
        stride = math.ceil(cycles / MOST_CHECKS)
        checked = [state.weights for cycle, state in path if (cycles - cycle) % stride == 0]
        return all(self._all_pass(belief, each) for each in reversed(checked))  # the end fails most often

    def _all_pass(self, belief: Belief, weights: Tensor) -> bool:
        return all(criterion.passes(belief, weights) for criterion in self._criteria)

    def _objection_of_recordings(self) -> str | None:
        criteria = self._on_estimate()
        check = WeightTest(self._estimator, criteria, self._backoff.failures) if criteria else None
        if check and not self._passes(check):
            return check.objection
        for criterion in self._criteria:
            test = criterion.test(self.recorder, check.gain_error if check else 0.0)
            if test and not self._passes(test):
                return test.objection
        return None

    def _passes(self, test: SequentialTest) -> bool:
        has_passed = test(self.risk)
        self.left_out.update(test.left_out)
        self._sent += test.probes
        return has_passed
