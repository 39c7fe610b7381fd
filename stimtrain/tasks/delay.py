"""The criterion of a task in time: the share of single trials that are right after the delay."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from stimtrain.model.belief import Belief
from stimtrain.model.dynamics import TAU_SECONDS
from stimtrain.tasks.accuracy import HOPE, METRICS, MOST_STRETCH
from stimtrain.tasks.criterion import Criterion, Objective, probes_teach
from stimtrain.tasks.rows import ERROR_SHARE
from stimtrain.tasks.sequential import (
    Recorder,
    SequentialTest,
    lower_bound,
    lower_bound_with_runs,
    wilson_interval,
)
from stimtrain.tasks.votes import HIGHEST_RATE, by_class, highest, mean_votes

if TYPE_CHECKING:
    from stimtrain.tasks.memory import SequenceClassification

HELD_RATE = 0.1  # that the right class's channels should keep up
RIVAL_RATE = 0.06  # in another class's channels, which costs as much as silence in the right one's
RATE_PRICE = 3.0  # of each squared rate above `HIGHEST_RATE`
GAINS = (0.92, 1.08)  # factors on all weights, under both of which a plan must work
FADING_STEPS = 4  # in which activity in all cells at once must fall by half
STEP, CUE_STEPS, DELAY_STEPS = 0.9, 10, 12  # in units of tau_n; those that stand for a step and for the delay
STAGES = (20, 80, 160, 240, 320)  # trials, for an accuracy of up to 0.9
SEQUENCE_TRIALS = 20  # at most in one sequence, so that the gate soon sees a rate that is too high
REPORTED_TRIALS = 40  # few, since in living tissue a held memory teaches


class DelayLoss:
    """A cost on the outputs' currents all through a delay, so that a memory that fades has a gradient too.

    Time is cut short, and in return the answer must come and hold with weaker and with stronger weights.
    Each trial starts from the state that its predecessor left in the last call.
    """

    def __init__(self, task: "SequenceClassification") -> None:
        self._task = task
        self._held: Tensor | None = None  # [gains, sequences, N]

    def __call__(self, weights: Tensor) -> Tensor:
        task, activation = self._task, self._task.physics.activation
        if self._held is None:
            self._held = weights.new_zeros(len(GAINS), len(task.steps), len(weights))
            self(weights.detach())
        inputs, (before, now) = task.inputs.to(weights), task.successions.to(weights.device)
        cue_steps = min(CUE_STEPS, math.ceil(task.row_seconds / TAU_SECONDS / STEP))
        held = [(inputs[step[now]], cue_steps) for step in task.steps.T.to(now)] + [(inputs[0], DELAY_STEPS)]
        gains, rates, path = weights.new_tensor(GAINS)[:, None, None], self._held[:, before], []
        for given, steps in held:
            for _ in range(steps):
                path.append(torch.addcmul(given, gains, rates @ weights.T))
                rates = rates.lerp(activation(path[-1]), STEP)
        self._held = rates.detach()[:, : len(task.steps)].clamp_max(HIGHEST_RATE)  # or an ignition would stay

        channels, labels = task.class_channels.to(now), task.labels.to(now)[now]
        currents, is_right = torch.stack(path), torch.nn.functional.one_hot(labels, len(channels)).to(weights)
        outputs = currents[-DELAY_STEPS:, ..., channels]
        lacking = (1 - outputs.mean(-1) / HELD_RATE).relu().square()
        rivalry = (outputs.relu().mean(-1) / RIVAL_RATE).square()
        excess = (activation(currents[[-DELAY_STEPS - 1, -1]]) - HIGHEST_RATE).relu().square().sum(-1)
        return rivalry.lerp(lacking, is_right).sum(-1).mean() + RATE_PRICE * excess.mean()


class DelayedAccuracy(Criterion["SequenceClassification"]):
    """Its test sends whole trials, one straight after another."""

    test_name = "recorded accuracy after the delay"

    def __init__(self, task: "SequenceClassification") -> None:
        super().__init__(task)
        self.batch, self.sequences = self.batch[1:], task.paired_trials
        self.input_channels, self.lit_outputs = task.input_channels, self.outputs

    def loss_on_the_way(self, belief: Belief) -> Objective:
        """Left free, a plan first makes all cells keep each other active, which is a runaway."""
        activation = belief.network.activation

        def lasting_activity(weights: Tensor) -> Tensor:
            rates = weights.new_full((len(weights),), 2 * HELD_RATE)
            for _ in range(FADING_STEPS):
                rates = activation(weights @ rates)
            return (rates.mean() / HELD_RATE - 1).relu().square()

        return lasting_activity

    def clears(self, belief: Belief, weights: Tensor) -> bool:
        task, aim = self.seen(belief), 1 - ERROR_SHARE * (1 - self.task.accuracy)
        return all(task.assess(gain * weights).metrics["accuracy"] >= aim for gain in GAINS)

    def test_probes(self, belief: Belief) -> tuple[Tensor, float]:
        """From rest, a trial's mean stimulus leads to the state that is held, which is what teaches."""
        if not probes_teach(belief):
            return super().test_probes(belief)
        trials = self.seen(belief).trials
        probes = (STAGES[2] + REPORTED_TRIALS) * trials.shape[1]
        return trials.mean(1), probes / len(trials) * self.probing.cycles

    def doubt(self, belief: Belief, z: float) -> str | None:
        if not z or self.clears(belief, belief.network.weights):
            return None
        return "the estimate passes, but would not with slightly weaker or stronger synapses"

    def test(self, recorder: Recorder, gain_error: float) -> "DelayTest":
        return DelayTest(self.task, recorder)

    def confirms(self, means: Tensor, errors: Tensor) -> bool:
        return self.task.accuracy_of(means) >= self.task.accuracy

    def true_figures(self, orders: Tensor, respond: Callable[[Tensor], Tensor] | None) -> dict[str, float]:
        return {"true_accuracy": self.task.accuracy_of(orders[0])}

    def trial_count(self, name: str) -> int:
        trials = REPORTED_TRIALS + math.ceil(REPORTED_TRIALS / SEQUENCE_TRIALS)
        return 0 if name == "test" else trials * self.task.trials.shape[1]

    def record(self, recorder: Recorder, name: str) -> dict[str, np.ndarray]:
        (test := DelayTest(self.task, recorder)).extend(REPORTED_TRIALS)
        parts = {"rows": test.order[1], "labels": test.labels, "votes": test.votes, "answers": test.answers}
        return {f"{name}/{part}": values.numpy() for part, values in parts.items()}

    def recorded_figures(self, arrays: Mapping[str, np.ndarray]) -> dict[str, float]:
        return {
            metric: _scored(*(torch.tensor(arrays[f"{name}/{part}"]) for part in ("answers", "labels")))[0]
            for name, metric in METRICS.items()
            if f"{name}/answers" in arrays
        }

    def shortfall(self, arrays: Mapping[str, np.ndarray]) -> str | None:
        """Use may end a memory at once, so the last trials can overrule the test that came before them."""
        last = {key: values[-SEQUENCE_TRIALS:] for key, values in arrays.items()}
        accuracy = self.recorded_figures(last).get("accuracy", 1)
        if wilson_interval(accuracy, SEQUENCE_TRIALS)[1] >= self.task.accuracy:  # so few may miss by chance
            return None
        return f"it had passed, but the last {SEQUENCE_TRIALS} trials give an accuracy of {accuracy:.2f}"


class DelayTest(SequentialTest):
    """Passes when the lower end of the accuracy's interval reaches the task's. Every trial counts.

    Attributes:
        order: [2, trials], the sequence that came before each trial, and its own.
        votes: [trials, rows, classes], the mean readings of each class's channels.
        answers: [trials, classes], the chance of each. There is none if a class was not recorded.
    """

    def __init__(self, task: "SequenceClassification", recorder: Recorder) -> None:
        self._task, self._recorder, self.left_out, self.probes = task, recorder, Counter(), 0
        self._observation, count = recorder.belief().observation, len(task.steps)
        stretch = max(1.0, 0.1 / max(1 - task.accuracy, 0.1 / MOST_STRETCH))
        self.stages = [round(stretch * size) for size in STAGES]
        self._sent = np.diag(np.full(count, math.inf))  # how often each sequence has followed each other
        self.order = torch.zeros(2, 0, dtype=torch.long)
        self._readings = torch.zeros(0, task.trials.shape[1], task.n_neurons, dtype=torch.float64)

    def extend(self, size: int) -> None:
        task = self._task
        while missing := size - len(self._readings):
            self._send(min(missing, SEQUENCE_TRIALS))
        last, self.labels = self._readings[:, -1], task.labels[self.order[1]]
        self.votes = mean_votes(self._readings, task.class_channels)
        # Readings that are not counts stand for mean rates, of which a probe would count Poisson spikes.
        chances = highest(self.votes[:, -1]) if self._observation.counting else task.chances(last)
        self.answers = chances * last[:, task.class_channels].isfinite().any(-1).all(-1, keepdim=True)
        repeats = torch.tensor(self._sent)[*self.order]  # a succession that came again counts for no more
        self._accuracy, self._worth, self._errors = _scored(self.answers, self.labels, 1 / repeats)
        if self._observation.is_exact and self._sent.all() and self.answers.any(1).all():
            self._worth = math.inf  # further trials would only repeat these
        self.objection = (
            f"the estimate passes, but {size} recorded trials give an accuracy of {self._accuracy:.3f} after "
            f"the delay, which does not show {task.accuracy:g} with confidence"
        )

    def passes(self, z: float) -> bool:
        probes = self._readings.shape[1]
        return (
            lower_bound_with_runs(self._accuracy, self._worth, z, self._errors, probes) >= self._task.accuracy
        )

    def is_hopeless(self, z: float) -> bool:
        wanted, last = self._task.accuracy, self.stages[-1]
        error = math.sqrt(wanted * (1 - wanted) / self._worth * (1 - len(self.labels) / last))
        return lower_bound(self._accuracy + HOPE * error, last, z) < wanted

    def _send(self, trials: int) -> None:
        """Send one sequence, of the successions that have come least. Its first trial only leads in."""
        rng, sent, stimuli = self._recorder.rng, self._sent, self._task.trials
        order = [int((sent.min(1) + rng.random(len(sent))).argmin())]
        for _ in range(trials):
            order.append(int((sent[order[-1]] + rng.random(len(sent))).argmin()))
            sent[order[-2], order[-1]] += 1
        assert self._recorder.sequence
        device = self._recorder.belief().network.weights.device
        readings = self._recorder.sequence(stimuli[order].flatten(0, 1).to(device)).cpu()
        self._readings = torch.cat([self._readings, readings.unflatten(0, (len(order), -1))[1:]])
        self.order = torch.cat([self.order, torch.tensor([order[:-1], order[1:]])], 1)
        self.probes += len(readings)


def _scored(answers: Tensor, labels: Tensor, shares: Tensor | int = 1) -> tuple[float, float, np.ndarray]:
    """Return the accuracy with classes counting equally, the trials that it is worth, and their errors."""
    right = answers.gather(1, labels[:, None])[:, 0].double()
    weights = by_class(shares * torch.ones_like(right), labels)
    return float(weights @ right), 1 / float(weights.square().sum()), (1 - right).clamp(0, 1).numpy()
