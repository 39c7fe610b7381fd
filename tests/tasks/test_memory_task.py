"""Tasks in time: what they send, what passes their test, and that a small one is learned."""

import numpy as np
import pytest
import torch
from harness import assert_same_run, command

from stimtrain import (
    Estimator,
    InputError,
    Lookahead,
    Memory,
    Network,
    RateTissue,
    SequenceClassification,
    load_run,
    train,
)
from stimtrain.model.belief import Belief
from stimtrain.model.observation import Observation
from stimtrain.tasks.sequential import Recorder, Risk, lower_bound, lower_bound_with_runs


def test_a_trial_is_its_steps_the_delay_in_whole_probes_and_the_answer():
    task = Memory(2, delay=1.1, amplitude=0.1, input_channels="3-6", output_channels=[9, 0], n_neurons=12)
    cues = np.zeros((2, 12))
    cues[0, 3:5] = cues[1, 5:7] = 0.1
    np.testing.assert_array_equal(task.describe()["inputs"], cues)
    assert task.describe()["class_channels"].tolist() == [[9], [0]]
    for seconds, blanks in ((0.5, 4), (0.55, 3)):
        trials = task.with_row_seconds(seconds).trials
        np.testing.assert_array_equal(trials, np.pad(cues[:, None], ((0, 0), (0, blanks), (0, 0))))

    order = SequenceClassification([[[1, 0], [0, 0.5]], [[0, 0.5], [1, 0]]], ["up", "down"], n_neurons=12)
    first, second = order.trials[..., order.input_channels].tolist()
    assert first == [[0.2, 0.2, 0, 0], [0, 0, 0.1, 0.1], [0, 0, 0, 0]] and second[:2] == first[1::-1]
    assert order.labels.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Memory(1), "task.items must be a whole number from 2"),
        (lambda: Memory(delay=-1), "task.delay must be from 0"),
        (lambda: Memory(3, output_channels="40-43"), "needs 3 equal parts, but names 4"),
        (lambda: SequenceClassification([[1, 0], [0, 1]], [0, 1]), r"shape \[2, 2\]"),
        (lambda: SequenceClassification([[[1]], [[1], [0]]], [0, 1]), "pad short ones"),
        (lambda: SequenceClassification([[[2]], [[0]]], [0, 1]), "got 0 to 2"),
        (lambda: SequenceClassification([[[1]], [[1]]], [0, 1]), "are the same"),
    ],
)
def test_bad_input_is_refused_by_its_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_an_accuracy_that_guessing_reaches_gets_a_warning(caplog):
    Memory(2, accuracy=0.5)
    assert "Guessing would reach" in caplog.text


def wired(own, cue):
    """Inputs 0 and 1 drive outputs 2 and 3, which excite themselves and share the inhibitory cell 4."""
    weights = torch.zeros(9, 9, dtype=torch.float64)
    weights[[2, 3], [0, 1]], weights[[2, 3], [2, 3]] = cue, own
    weights[4, 2:4], weights[2:4, 4] = 0.8, -0.6
    return Network(weights, (weights != 0).double(), 1 - 2 * (torch.arange(9) == 4).double())


def passes_test(task, sequence, observation):
    network = wired(1.6, 1)
    belief = Belief(network, task.physics.rule, observation, network.currents, lambda count: [])
    test = task.criteria()[0].test(Recorder(None, lambda: belief, np.random.default_rng(0), sequence), 0)
    return test(Risk()), test


@pytest.mark.parametrize(
    ("own", "cue", "holds"), [(1.6, 1, True), (0.9, 1, False), (1.6, 0.02, False)], ids=str
)
def test_a_memory_that_fades_or_that_no_cue_ends_fails(own, cue, holds):
    task, network = Memory(2, 1, input_channels=[0, 1], output_channels=[2, 3], n_neurons=9), wired(own, cue)
    tissue = RateTissue(network, task.physics.rule)
    assert tissue.probe(task.inputs[1:].numpy())[:, 2:4].argmax(1).tolist() == [0, 1]  # from rest, all answer
    assert task.assess(network.weights).learned == holds
    assert (
        passes_test(task, lambda sent: torch.tensor(tissue.sequence(sent.numpy())), Observation())[0] == holds
    )


@pytest.mark.parametrize(("right", "gaps", "passes"), [(1, 0, True), (0.89, 0, False), (1, 0.3, False)])
def test_counted_trials_confirm_it_only_with_confidence(right, gaps, passes):
    task, rng = (
        Memory(3, 0, input_channels="0-2", output_channels="3-5", n_neurons=11),
        np.random.default_rng(1),
    )

    def sequence(sent):
        items = sent[::2, :3].argmax(1)
        assert items.diff().all() and not sent[1::2].any()
        rates = torch.zeros(len(items), 2, 11, dtype=torch.float64)
        rates[range(len(items)), 1, 3 + (items + torch.tensor(rng.random(len(items)) > right)) % 3] = 0.1
        rates[rng.random(len(items)) < gaps, 1, 3] = torch.nan
        return rates.flatten(0, 1)

    has_passed, test = passes_test(task, sequence, Observation(counting=True))
    assert has_passed == passes
    assert len(test.labels) >= 100 or not passes  # 0.9 ** 70 is the risk of one decision


def test_long_trials_count_as_nearly_independent_unless_their_errors_come_in_runs():
    singly, in_a_run = np.arange(200) % 20 == 5, abs(np.arange(200) - 50.5) < 5
    short, long, run = (
        lower_bound_with_runs(0.95, 200, 3, errors.astype(float), probes)
        for errors, probes in ((singly, 1), (singly, 6), (in_a_run, 6))
    )
    assert run < short < long < lower_bound(0.95, 200, 3) + 1e-12


@pytest.mark.parametrize(("seconds", "holds"), [(0.5, True), (0.01, False)])
def test_a_simulator_goes_by_the_clock_and_too_brief_a_cue_ends_no_memory(seconds, holds):
    task = Memory(2, 0.5, input_channels=[0, 1], output_channels=[2, 3], n_neurons=9)
    tissue, clock = RateTissue(wired(1.6, 1), task.physics.rule), {"probe_seconds": seconds, "max_hertz": 1e4}
    metrics = train(task, tissue, estimator=Knowing(), cycles=0, clock=clock).metrics
    assert (metrics["accuracy"] > 0.9, metrics["true_accuracy"] > 0.9) == (holds, holds)


class Knowing(Estimator):
    def survey(self):
        self.network = wired(1.6, 1)

    def update(self, stimulation, rates):
        pass

    def plausible_weights(self, count):
        return []


class Hidden:
    """A simulator behind a rig's methods."""

    def __init__(self, tissue):
        self.n_neurons = tissue.n_neurons
        self.probe, self.stimulate, self.sequence = tissue.probe, tissue.stimulate, tissue.sequence


@pytest.mark.parametrize("lasts_for", [2, 3])
def test_a_memory_that_is_lost_in_the_trials_after_its_test_is_no_success(lasts_for):
    task = Memory(2, 0, input_channels=[0, 1], output_channels=[2, 3], n_neurons=9)
    estimator, rig = Knowing(), Hidden(RateTissue(wired(1.6, 1), task.physics.rule))
    intact, sent = rig.sequence, []

    def sequence(stimulation):  # two come before training, one in the test, and two after it
        sent.append(stimulation)
        return intact(stimulation) * (len(sent) <= 2 + lasts_for)

    rig.sequence = sequence
    result = train(task, rig, estimator=estimator, cycles=0)
    assert (len(sent), result.learned_at, result.success) == (5, 0, lasts_for == 3)
    assert result.success or "the last 20 trials give an accuracy of 0.50" in result.reason


@pytest.mark.slow
def test_a_rig_learns_two_items_across_a_resume(tmp_path):
    task = Memory(2, delay=1)
    tissue = RateTissue(task.naive_network(seed=100), task.physics.rule)
    for cycles in (0, 150):
        hasty = Lookahead(steps=150, segments=12, review_steps=5, horizon=100, variables="rates")
        result = train(task, Hidden(tissue), controller=hasty, cycles=cycles, folder=tmp_path, resume=True)
    assert (result.success, result.test) == (True, "recorded accuracy after the delay")
    assert result.metrics["accuracy"] > 0.95 and result.metrics["accuracy_before"] == pytest.approx(0.5)
    run, items = load_run(tmp_path), [0, 1, 0]
    sent = np.pad(run.encode(items)[:, None], ((0, 0), (0, 10), (0, 0)))  # far longer than was trained for
    assert run.decode(tissue.sequence(sent.reshape(-1, 100))[10::11]).tolist() == items
    assert result.tissue_seconds == sum(trial.duration for trial in run.trials())


@pytest.mark.slow
def test_the_random_control_on_a_culture_learns_nothing_and_resumes_exactly(tmp_path, monkeypatch):
    monkeypatch.setattr("stimtrain.estimation.twin.twin.MOST_BLOCKS", 1)
    keys = (
        "task=memory task.items=2 task.delay=0 n_neurons=12 tissue=culture estimator=twin controller=random"
    )
    keys = [*keys.split(), "tissue.hidden=2", "stop_when_learned=false", "report=false"]
    assert command(*keys, "cycles=1", f"hydra.run.dir={tmp_path / 'parts'}") == 0
    assert command(f"resume={tmp_path / 'parts'}", "cycles=3", f"hydra.run.dir={tmp_path / 'unused'}") == 0
    assert command(*keys, "cycles=3", f"hydra.run.dir={tmp_path / 'whole'}") == 0
    assert_same_run(tmp_path / "parts", tmp_path / "whole")
    result = load_run(tmp_path / "whole").result
    assert (result["success"], result["judged_on"]) == (False, "true responses")
    assert result["metrics"]["true_accuracy"] == pytest.approx(0.5, abs=0.02)
