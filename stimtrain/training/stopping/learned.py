"""The one test of "learned", for every task and every estimator."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from stimtrain.estimation.base import Bench, Estimator
from stimtrain.estimation.verdict import Confirmation, Verdict
from stimtrain.tasks.association import Association
from stimtrain.tasks.base import Task
from stimtrain.tasks.classification import Classification
from stimtrain.training.parts import parts_of, passes
from stimtrain.training.stopping import accuracy, forecast, responses
from stimtrain.training.stopping.recorder import Recorder
from stimtrain.training.stopping.sequential import RISK, Look, Risk
from stimtrain.training.stopping.weights import WeightLook

PLAUSIBLE_DRAWS = 6
PATIENCE = 100  # cycles to train for a margin that covers an unresolved gain, before giving up


@dataclass
class Waiting:
    """What failed looks have left behind."""

    failures: int = 0
    cycles: int = 0  # until the next look
    objection: str = ""
    undecided: int = 0  # cycles in which only an unresolved gain stood in the way


class LearnedTest(Confirmation):
    """The estimate says when a look is worth its probes, and fresh recordings decide.

    Args:
        present: records the rates [rows, N] under a task's inputs, sent as they are.
        unresponsive: drives the given channels, and returns those that do not follow.
        is_between_plans: says whether the controller's plan has just ended. The tissue will then get no
            better by waiting, and a look that fails still shows what the next plan must mend.

    Attributes:
        left_out: of the latest look, the trials with `bursts` and the readings that were `gaps`.
        trials: those of the latest look at the new task, if that is a classification and passed.
    """

    def __init__(
        self,
        bench: Bench,
        estimator: Estimator,
        present: Callable[[Tensor], Tensor],
        unresponsive: Callable[[Sequence[int]], list[int]] = lambda channels: [],
        is_between_plans: Callable[[], bool] = lambda: False,
    ) -> None:
        self._bench, self._estimator, self._unresponsive = bench, estimator, unresponsive
        self._is_between_plans, self._sent = is_between_plans, 0
        self.recorder, self.risk = Recorder(bench, estimator, present), Risk()
        self._parts, self._waiting = parts_of(bench.task), Waiting()
        self.left_out: Counter[str] = Counter()
        self.trials: accuracy.Trials | None = None

    @property
    def test(self) -> str:  # type: ignore[override]
        used = {
            "recorded accuracy": any(isinstance(part, Classification) for part in self._parts),
            "recorded responses": any(_has_responses(part) for part in self._parts),
            "checked estimate": bool(self._judged_on_weights(self._parts)),
        }
        return " and ".join(name for name, is_used in used.items() if is_used) or "estimate"

    def surveyed(self, stimulation: Tensor, recorded: Tensor) -> None:
        calibration, is_whole = self.recorder.calibration, recorded.isfinite().all(1)
        if calibration is getattr(self._estimator, "calibration", None) or self._bench.electrodes.count:
            return
        is_needed = (
            self._judged_on_weights(self._parts) if self.recorder.is_calibrated else self.test != "estimate"
        )
        if is_needed and is_whole.sum() > stimulation.shape[1]:
            calibration.fit(self._bench, stimulation, recorded)

    @torch.no_grad()
    def __call__(self, last: bool = False) -> Verdict:
        waiting, self.confidence, self.trials = self._waiting, None, None
        waiting.cycles = max(0, waiting.cycles - 1)
        if verdict := self._objection_of_estimate(0.0 if last or self._is_between_plans() else self.risk.z):
            return verdict
        if waiting.cycles and not last:
            return Verdict(False, self.test, waiting.objection)
        self.left_out, self._sent = Counter(), 0
        if objection := self._objection_of_recordings():
            # Each failure waits longer, so that looks take an ever smaller share of the tissue's time.
            waiting.failures, waiting.objection, clock = waiting.failures + 1, objection, self._bench.clock
            waiting.cycles = math.ceil(
                waiting.failures * clock.seconds(probes=self._sent) / clock.cycle_seconds
            )
            return Verdict(False, self.test, objection)
        if self._judged_on_weights(self._parts) and self.recorder.calibration.systematic:
            reason = "the recordings contradict the model, so they cannot vouch for the estimated weights"
            return Verdict(False, self.test, reason, final=True)
        recorded = [part for part in self._parts if len(part.confirming_inputs)]
        outputs = sorted({channel for part in recorded for channel in responses.output_channels(part)})
        if stuck := self._unresponsive(outputs):  # it would pass for always lit, or for always dark
            named = " and ".join(f"channel {channel}" for channel in stuck)
            return Verdict(False, self.test, f"output {named} no longer follows its stimulus", final=True)
        self.confidence = None if self.test == "estimate" else 1 - RISK
        return Verdict(True, self.test)

    def snapshot(self) -> dict[str, Any]:
        calibration = {name: part.clone() for name, part in self.recorder.calibration.state_dict().items()}
        return {"waiting": asdict(self._waiting), "calibration": calibration}

    def restore(self, state: dict[str, Any]) -> None:
        """Formats 1 and 2 had no `waiting`, and lacked the calibration or a part of it."""
        self._waiting = Waiting(**state.get("waiting", {"undecided": state.get("undecided", 0)}))
        calibration = self.recorder.calibration
        calibration.load_state_dict(calibration.state_dict() | state.get("calibration", {}))

    def _judged_on_weights(self, parts: Sequence[Task]) -> list[Task]:
        """A calibrated estimate has each cell's gain in its weights, so it shows no true singular value."""
        is_calibrated = hasattr(self._estimator, "network") and self.recorder.is_calibrated
        return [
            p for p in parts if p.rests_on_estimate and not (is_calibrated and isinstance(p, Association))
        ]

    def _expects(self, place: int, z: float, soon: bool) -> bool:
        """Say whether the estimate expects a part of the task to pass at `z`, `soon` or by a look's end."""
        seen, recorder = parts_of(self._estimator.seen_task())[place], self.recorder
        if isinstance(seen, Classification):
            return accuracy.expects_accuracy(recorder, seen, z, accuracy.TRIALS[-3 if soon else -1])
        if not isinstance(seen, Association):
            return True
        is_clear = partial(responses.expects_clear_responses, recorder, seen, z=z)
        weights = self._estimator.network.weights
        if not soon:
            return is_clear(weights, repeats=responses.REPEATS[-1])
        if not is_clear(weights, repeats=responses.USUAL_REPEATS):
            return False
        if not z or recorder.is_exact or not recorder.is_calibrated:
            return True
        # In the middle of a plan, nothing guards the responses against what the look itself teaches.
        inputs, repeats = self._parts[place].inputs, responses.USUAL_REPEATS
        return is_clear(forecast.after_probes(self._bench, self._estimator, inputs, repeats), repeats=repeats)

    def _objection_of_estimate(self, z: float) -> Verdict | None:
        estimator, test, is_calibrated = self._estimator, self.test, self.recorder.is_calibrated
        task, weights = estimator.seen_task(), estimator.network.weights
        parts, holds = parts_of(task), partial(passes, task, responses_alone=is_calibrated)
        if not holds(weights):
            return Verdict(False, test)
        if not all(self._expects(place, z, soon=True) for place in range(len(parts))):
            return Verdict(False, test, "the estimate passes, but by less than recordings could confirm")
        on_weights = [
            part
            for part in parts
            if not (isinstance(part, Classification) or (is_calibrated and isinstance(part, Association)))
        ]
        draws = estimator.plausible_weights(PLAUSIBLE_DRAWS) if on_weights else []
        if not all(part.is_learned(draw) for draw in draws for part in on_weights):
            return Verdict(False, test, "the estimate passes, but by less than its uncertainty")
        if any(isinstance(part, Association) and responses.depends_on_order(part, weights) for part in parts):
            return Verdict(False, test, "a response is predicted to depend on the input before it")
        if task.lasts and not forecast.lasts(self._bench, estimator, holds):
            return Verdict(False, test, f"it is not forecast to last for {task.lasts:g} minutes of rest")
        unresolved = self.recorder.calibration.unresolved
        cases = unresolved.unique(dim=0) if test != "estimate" and unresolved.any() else ()
        if not all(part.is_learned(weights - case.diag()) for case in cases for part in on_weights):
            self._waiting.undecided += 1
            reason = (
                f"the recordings cannot tell self-synapses of up to {unresolved.abs().max():.2g} from an "
                "error in the rig's gain, and the task is not learned if it is the gain: calibrate the rig"
            )
            return Verdict(False, test, reason, final=self._waiting.undecided > PATIENCE)
        return None

    def _objection_of_recordings(self) -> str | None:
        gain_error = 0.0
        if on_weights := self._judged_on_weights(parts_of(self._estimator.seen_task())):
            check = WeightLook(self.recorder, on_weights, self._waiting.failures)
            if not self._passes(check):
                recalibrate = getattr(self._estimator, "recalibrate", None)
                if recalibrate and (changes := check.recalibration()):
                    recalibrate(*changes)
                return check.objection
            gain_error = check.gain_error
        for place, part in enumerate(self._parts):
            still_expected = partial(self._expects, place, soon=False)
            if isinstance(part, Classification):
                answers = accuracy.AccuracyLook(self.recorder, part, still_expected)
                if not self._passes(answers):
                    return answers.objection
                self.trials = self.trials if place else answers.trials
            elif _has_responses(part):
                look = responses.ResponseLook(self.recorder, part, gain_error, still_expected)
                if not self._passes(look):
                    return look.objection
        return None

    def _passes(self, look: Look) -> bool:
        has_passed = look(self.risk)
        self.left_out.update(look.left_out)
        self._sent += look.probes
        return has_passed


def _has_responses(task: Task) -> bool:
    return not isinstance(task, Classification) and len(task.confirming_inputs) > 0
