"""A classification inside the loop."""

import numpy as np
import pytest
import torch
from doubles import Believing, Drive, Rig, Watched
from harness import events

from stimtrain import InputError, Lookahead, Noise, TwinEstimator, load_run, train
from stimtrain.estimation.tracking import TrackingEstimator
from stimtrain.model.network import Network
from stimtrain.monitoring.summary import closing_lines
from stimtrain.tasks.classification import Classification
from stimtrain.tissue.rate import RateTissue

N = 20


def table(held_out=((0.93, 0.07), (0.07, 0.93), (0.13, 0.87)), labels=("a", "b", "a"), rows=20):
    """Each class has its own feature. The last held-out row has the other's."""
    shares = np.linspace(0, 0.2, rows // 2)
    features = np.r_[np.c_[1 - shares, shares], np.c_[shares, 1 - shares]]
    channels = {"input_channels": "0-1", "output_channels": "2-5", "n_neurons": N, "encoding": "direct"}
    names = np.repeat(["a", "b"], rows // 2)
    return Classification(features, names, test_features=held_out, test_labels=labels, **channels)


def wired(task, strength, gain=1e-12, noise=None):
    weights = torch.zeros(N, N, dtype=torch.float64)
    weights[2:4, 0] = weights[4:6, 1] = strength
    network = Network(weights, weights != 0, task.signs())
    return RateTissue(network, task.physics.rule.replace(gain=gain), noise=noise)


def run(task, tissue, **options):
    return train(task, tissue, **{"controller": Drive(), "cycles": 3, "report": False} | options)


def holds_held_out(task, sent):
    return (sent[:, None] == task.test_inputs.numpy()).all(-1).any()


def test_a_tissue_that_answers_well_is_confirmed_and_scored_on_held_out_rows(tmp_path):
    task = table()
    result = run(task, Rig(wired(task, 0.5)), folder=tmp_path)
    assert (result.success, result.learned_at, result.test) == (True, 0, "recorded accuracy")
    figures, trials = result.metrics, load_run(tmp_path).answers
    assert figures["accuracy_before"] > 0.99 < figures["accuracy"]
    assert figures["test_accuracy"] == pytest.approx(
        0.75, abs=0.01
    )  # half of one class, and all of the other
    assert figures["test_accuracy_low"] < 0.3  # three rows say little, however often they are sent
    assert np.bincount(trials["test/rows"]).tolist() == [50, 100, 50]
    assert len(set(np.diff(trials["test/rows"]))) > 2
    assert [result.metric_sources[name] for name in ("test_accuracy", "loop_gain")] == [
        "recorded",
        "estimated",
    ]
    assert result.predict([[0.9, 0.1], [0, 1]]).tolist() == ["a", "b"]
    assert "0.75" in "".join(closing_lines(result, task.describe()))
    logged = {tag for tag, _, _ in events(tmp_path)}
    assert {"confusion/test", "outputs", "accuracy/by_tissue_minute", "Result/test_accuracy"} <= logged
    assert "accuracy/logistic_regression_held_out" in logged


@pytest.mark.parametrize(("reading", "accuracy"), [(0.3, 0.875), (np.nan, 0.75)], ids=["bursts", "gaps"])
def test_every_trial_counts_and_an_unanswered_one_is_wrong(reading, accuracy):
    task, noise = table(((0.93, 0.07), (0.07, 0.93)), ("a", "b")), Noise(counting=True, missing=True)

    class Disturbed(Rig):
        def probe(self, stimulation):
            rates = super().probe(stimulation)
            if len(rates) >= 50 and not stimulation[:, 2:].any():
                rates[::4, 2 * np.isnan(reading) :] = reading
            return rates

    estimator = Believing(torch.as_tensor(wired(task, 0.5).true_weights()))
    result = run(task, Disturbed(wired(task, 0.5, noise=noise)), estimator=estimator, noise=noise, cycles=0)
    assert not result.success and result.minutes_by_phase["confirmation"] > 0
    assert result.metrics["accuracy"] == pytest.approx(accuracy, abs=0.01)
    assert result.metrics["test_accuracy"] == pytest.approx(accuracy, abs=0.01)


def test_a_tissue_that_always_answers_the_common_class_is_no_success():
    features = np.c_[np.linspace(0.8, 1, 200), np.random.default_rng(0).random(200)]
    channels = {"input_channels": "0-1", "output_channels": "2-5", "n_neurons": N}
    task = Classification(features, np.arange(200) % 20 == 0, **channels)
    weights = torch.zeros(N, N, dtype=torch.float64)
    weights[2:4, :2] = 0.4
    tissue = RateTissue(Network(weights, weights != 0, task.signs()), task.physics.rule)
    result = run(task, Rig(tissue), cycles=0)
    assert set(result.predict(features)) == {False} and not result.success
    assert result.metrics["accuracy"] == pytest.approx(0.5, abs=0.03)
    assert result.metrics["test_accuracy_low"] < 0.3  # three rare rows say little


def test_equal_held_out_rows_count_once_and_those_that_were_trained_on_are_reported():
    rows, labels = [(1, 0), (0.93, 0.07), (0.07, 0.93), (0.13, 0.87)], ["a", "a", "b", "a"]
    once, often = (
        run(task, Rig(wired(task, 0.5)), cycles=0).metrics
        for task in (table(rows, labels), table(rows + 30 * rows[:3], labels + 30 * labels[:3]))
    )
    assert once == pytest.approx(often) and once["test_overlap"] == 1


def test_exact_recordings_are_scored_as_the_counts_that_they_would_give():
    task = table()
    tissue = wired(task, 0.02)  # every mean rate is right, but a probe holds only a spike or two
    result = run(task, tissue)
    rates = tissue.probe(task.inputs.numpy())[:, task.class_channels].sum(-1)
    rng = np.random.default_rng(0)
    counts = rng.poisson(100 * rates, (2000, *rates.shape)) + rng.random((2000, *rates.shape))
    assert (rates.argmax(1) == task.labels.numpy()).all()
    assert result.metrics["accuracy"] == pytest.approx(
        (counts.argmax(-1) == task.labels.numpy()).mean(), abs=0.01
    )
    assert not result.success


def test_counts_overrule_an_estimate_that_is_too_hopeful():
    task = table()

    class Hopeful(TrackingEstimator):
        def survey(self):
            self.network.weights = torch.as_tensor(wired(task, 0.5).true_weights())

        def update(self, stimulation, rates):
            pass

    for strength, is_learned in ((0.5, True), (0.06, False)):
        rig = Rig(wired(task, strength, noise=Noise(counting=True)))
        result = run(task, rig, estimator=Hopeful(), noise=Noise(counting=True), cycles=0)
        assert rig.truly_learned(task) == result.success == is_learned
        assert result.minutes_by_phase["confirmation"] > 0


@pytest.mark.parametrize(
    ("estimator", "budget"),
    [
        (TrackingEstimator, {"cycles": 4}),
        (TrackingEstimator, {"cycles": 99, "minutes": 8}),
        (TwinEstimator, {"cycles": 4}),
    ],
)
def test_no_held_out_row_is_sent_or_changes_anything_before_the_last_cycle(estimator, budget):
    sittings = []
    for task in (table(), table(((50, 3), (0.41, 0.59), (0.33, 0.99)), ("b", "b", "b"))):
        naive = task.naive_network(100)  # grown, so that the twin need not prime it
        rig = Watched(RateTissue(naive.with_weights(6 * naive.weights), task.physics.rule))
        planner = Lookahead(horizon=4, steps=5, review_steps=2)
        result = run(task, rig, controller=planner, estimator=estimator(), **budget)
        assert result.minutes_by_phase["training"] > 0
        kinds, sent, _ = zip(*rig.calls, strict=True)
        first = next(k for k, rows in enumerate(sent) if holds_held_out(task, rows))
        assert "stimulate" in kinds[:first] and "stimulate" not in kinds[first:]
        assert holds_held_out(task, sent[first])
        assert result.minutes_by_phase["held-out"] == pytest.approx(200 / 120, abs=0.01)
        assert result.tissue_minutes <= budget.get("minutes", np.inf)
        sittings.append((np.concatenate(sent[:first]), result.estimate))
    np.testing.assert_equal(*sittings)
    assert not holds_held_out(table(), sittings[0][0])


def test_a_run_that_a_fault_stops_gives_no_accuracy_that_was_not_recorded():
    task = table()
    result = run(task, Rig(wired(task, 0.02), stuck={2: 0.3}, stuck_from=1), cycles=40)
    assert "channel 2" in result.reason and "metrics/accuracy" in result.scalars
    assert [name for name in result.metrics if "accuracy" in name] == ["accuracy_before", "readout_accuracy"]


def test_an_extended_simulation_says_that_the_held_out_rows_were_sent_again_and_bears_no_other_trace(
    tmp_path,
):
    task, options = table(), {"resume": True, "noise": Noise(recording=1e-3), "stop_when_learned": False}
    for name, budgets in {"whole": [3], "parts": [1, 3]}.items():
        for cycles in budgets:
            tissue = wired(task, 0.02, gain=25, noise=options["noise"])
            run(task, tissue, folder=tmp_path / name, cycles=cycles, **options)
    whole, parts = (load_run(tmp_path / name) for name in ("whole", "parts"))
    assert [each.result["metrics"].pop("test_sendings") for each in (whole, parts)] == [1, 2]
    assert whole.result["metrics"] == parts.result["metrics"]
    for name in ("estimate", "weights", "stimulation", "rates", "scalars"):
        np.testing.assert_equal(getattr(whole, name), getattr(parts, name))


def test_an_estimator_never_hears_of_the_held_out_rows_even_after_a_resume(tmp_path):
    heard = []

    class Listening(TrackingEstimator):
        def recall(self, trials):
            heard.extend(trial.stimulation for trial in trials)

        def condition(self, stimulation, rates):
            heard.append(stimulation.numpy())

    task = table()
    rig = Rig(wired(task, 0.02))
    for cycles in (1, 2):
        result = run(task, rig, estimator=Listening(), folder=tmp_path, resume=True, cycles=cycles)
        assert result.metrics["test_sendings"] == cycles
    assert sum(holds_held_out(task, trial.stimulation) for trial in load_run(tmp_path).trials()) == 2
    assert len(np.concatenate(heard)) > 400
    assert not holds_held_out(task, np.concatenate(heard))


def test_more_rows_take_no_more_probes():
    minutes = [run(task, Rig(wired(task, 0.02))).tissue_minutes for task in (table(), table(rows=2000))]
    assert minutes[0] == minutes[1]


def test_a_run_is_not_resumed_on_another_split(tmp_path):
    def run(split_seed, **options):
        task = Classification(np.arange(20)[:, None] / 7, [0, 1] * 10, split_seed=split_seed, n_neurons=20)
        tissue = RateTissue(task.naive_network(), task.physics.rule)
        return train(task, tissue, folder=tmp_path, report=False, **options)

    run(0, cycles=0)
    with pytest.raises(InputError, match=r"task\.features|split"):
        run(1, cycles=1, resume=True)


def test_rows_that_always_set_the_whole_network_off_are_not_left_out_as_bursts():
    task, noise = table(), Noise(counting=True)

    class Igniting(Rig):
        def probe(self, stimulation):
            rates = super().probe(stimulation)
            rates[(stimulation[:, None] == task.inputs[-6:].numpy()).all(-1).any(1)] = 0.3
            return rates

    result = run(task, Igniting(wired(task, 0.5, noise=noise)), noise=noise)
    assert not result.success
    assert result.metrics["accuracy"] == pytest.approx(0.85, abs=0.05)  # 6 of 20 rows are ties


@pytest.mark.slow
def test_a_million_rows_of_four_features_write_under_100_megabytes(tmp_path):
    rng = np.random.default_rng(100)
    task = Classification(rng.normal(size=(10**6, 4)), rng.integers(3, size=10**6), n_neurons=N)
    result = run(task, RateTissue(task.naive_network(), task.physics.rule), cycles=1, folder=tmp_path)
    assert result.metrics["test_accuracy_low"] < 1 / 3 < result.metrics["test_accuracy_high"]
    assert sum(path.stat().st_size for path in tmp_path.rglob("*")) < 100e6
