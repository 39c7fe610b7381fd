import copy

import numpy as np
import pytest
import torch

from stimtrain import Classification, InputError, digits
from stimtrain.model.activation import Activation
from stimtrain.model.network import Network
from stimtrain.tasks.accuracy import logistic_accuracy
from stimtrain.tasks.coding import predict
from stimtrain.tasks.encoding import Encoding
from stimtrain.tasks.votes import highest_poisson
from stimtrain.training.trained import network_of


def blobs(rows=40, seed=0):
    labels = np.arange(rows) % 2
    features = np.random.default_rng(seed).normal(size=(rows, 2)) + 5 * labels[:, None]
    return features, np.array(["low", "high"])[labels]


def sites(features=((1, 0), (0, 1)), **options):
    """Input 0 stands for class 0, whose channels are 2 and 3, and input 1 for class 1, with 4 and 5."""
    channels = {"input_channels": "0-1", "output_channels": "2-5", "n_neurons": 12}
    return Classification(features, ["a", "b"], test_share=0, encoding="direct", **channels | options)


def relay(strength):
    weights = torch.zeros(12, 12, dtype=torch.float64)
    weights[2:4, 0] = weights[4:6, 1] = strength
    return weights


@pytest.mark.parametrize(
    "means", [[0, 0, 0], [0.3, 1.2], [9, 4, 0.1, 6], [2000, 2050, 10], [3] * 5 + [5] * 5]
)
def test_the_chance_of_each_answer_is_that_of_drawn_counts(means):
    rng = np.random.default_rng(0)
    counts = rng.poisson(means, (100_000, len(means))) + rng.random((100_000, len(means)))
    drawn = np.bincount(counts.argmax(1), minlength=len(means)) / len(counts)
    np.testing.assert_allclose(highest_poisson(torch.tensor(means)), drawn, atol=0.005)


def test_a_network_that_runs_away_still_gives_chances():
    chances = highest_poisson(torch.tensor([[1e30, 1e20], [np.inf, np.inf], [np.nan, 50]]))
    np.testing.assert_allclose(chances, [[1, 0], [0.5, 0.5], [0, 1]], atol=1e-6)


def test_counts_answer_by_the_highest_vote_with_ties_shared_and_gaps_left_out():
    readings = torch.zeros(4, 12)
    readings[:, 2:6] = torch.tensor([[3, 1, 2, 1], [1, 2, 0, 3], [2, np.nan, 2, 1], [np.nan, np.nan, 0, 1]])
    chances = sites().chance_right(readings / 100, torch.zeros(4, dtype=torch.long), exact=False)
    assert chances.tolist() == [1, 0.5, 1, 0]


def test_exact_rates_answer_as_counts_of_a_probe_would():
    task, rates = sites(), torch.zeros(2, 12)
    rates[0, 2:4] = rates[1, 4:6] = 0.005
    for timed, spikes in ((task.with_exposure(300), 3), (task, 1)):  # wrong only by lot, after no spike
        np.testing.assert_allclose(timed.chance_right(rates, task.labels, True), 1 - np.exp(-spikes) / 2)


def test_the_split_is_stratified_and_the_classes_sorted():
    task = Classification(*blobs())
    assert task.classes == ["high", "low"]
    assert task.labels.bincount().tolist() == [14, 14] and task.test_labels.bincount().tolist() == [6, 6]
    assert task.class_channels.flatten().tolist() == task.output_channels
    assert not task.inputs[:, task.output_channels].any() and task.inputs.max() == 0.2
    assert logistic_accuracy(task.describe()) == (1, 1)


def test_held_out_rows_and_labels_do_not_shape_the_stimuli():
    features, labels = blobs(400)
    one = Classification(features, labels, test_features=features[:4], test_labels=labels[:4])
    other = Classification(features, labels, test_features=1e3 * features[:9], test_labels=labels[1:10])
    assert torch.equal(one.inputs, other.inputs) and torch.equal(one.batch, other.batch)
    assert torch.equal(one.test_inputs, one.inputs[:4])
    assert torch.equal(Classification(features, labels[::-1], test_share=0).inputs, one.inputs)
    split = Classification(features, labels)
    is_held = np.isin(features[:, :1], split.test_features)
    moved = Classification(np.where(is_held, 1e3 * features, features), labels)
    assert torch.equal(moved.inputs, split.inputs) and not torch.equal(moved.test_inputs, split.test_inputs)


def test_data_frames_are_matched_by_title():
    pandas = pytest.importorskip("pandas")
    frame, labels = pandas.DataFrame(np.eye(2), columns=["p", "q"]), ["a", "b"]
    task = sites(frame, test_features=frame[["q", "p"]], test_labels=labels)
    assert torch.equal(task.test_inputs, task.inputs)
    network = network_of(relay(0.4), Activation())
    assert predict(task.describe(), network, frame.assign(note="x")[["note", "q", "p"]]).tolist() == labels
    with pytest.raises(InputError, match="no column 'q'"):
        predict(task.describe(), network, frame.rename(columns={"q": "Q"}))
    with pytest.raises(InputError, match="missing or infinite value in row 0, column 'q'"):
        sites(frame.astype("Int64").mask(frame == 0))


def test_always_answering_the_common_class_scores_as_guessing(caplog):
    features = np.c_[1 - np.linspace(0, 0.1, 40), np.linspace(0, 0.1, 40) ** 2]
    channels = {"input_channels": "0-1", "output_channels": "2-5", "n_neurons": 12}
    task = Classification(features, ["a"] * 38 + ["b"] * 2, test_share=0, **channels)
    rates = torch.zeros(40, 12, dtype=torch.float64).index_fill(1, torch.tensor([2, 3]), 0.2)
    assert task.accuracy_of(rates) == pytest.approx(0.5)
    assert logistic_accuracy(Classification(blobs(200)[0], np.arange(200) < 10).describe())[1] < 0.9
    assert not caplog.text
    sites(accuracy=0.5)
    assert "Guessing would reach" in caplog.text


def test_the_loss_is_the_same_however_many_rows_a_class_has():
    weights, task = relay(0.1), sites()
    weights[4:6, 1] = 0.02
    features = np.r_[np.c_[np.ones(30), 1e-9 * np.arange(30)], [[0, 1]]]
    channels = {"input_channels": "0-1", "output_channels": "2-5", "n_neurons": 12, "encoding": "direct"}
    uneven = Classification(features, ["a"] * 30 + ["b"], test_share=0, **channels)
    assert float(uneven.cost(weights)) == pytest.approx(float(task.cost(weights)), rel=1e-4)
    assert float(uneven.objective()(weights)) == pytest.approx(float(task.objective()(weights)), rel=0.01)


def test_equal_rows_count_once_and_share_that_among_their_labels():
    task = Classification([[0], [0], [0], [0], [1], [1], [2]], list("aaabbba"), test_share=0)
    assert task.shares.tolist() == [0.75, 0, 0, 0.25, 1, 0, 1]
    assert task.sample.tolist() == [0, 3, 4, 6]


def test_a_large_table_is_described_without_most_of_its_stimuli():
    task = Classification(*blobs(40_000))
    description = task.describe()
    for name in ("input", "test_input"):
        stimuli = description[f"{name}s"]
        assert stimuli.nbytes <= 8e6
        np.testing.assert_equal(stimuli, getattr(task, f"{name}s").numpy()[description[f"{name}_rows"]])
    assert len(description["features"]) == len(description["labels"]) == 28_000


@pytest.mark.parametrize("encoding", ["tuning", "direct"])
def test_the_unit_of_a_feature_does_not_matter(encoding):
    features, labels = blobs()
    plain, scaled = (
        Classification(x, labels, encoding=encoding) for x in (features, features * [1e6, 1e-6] + 3)
    )
    torch.testing.assert_close(plain.inputs, scaled.inputs)


def test_tuning_curves_cover_the_range_in_order_whatever_an_outlier_does():
    values = np.r_[np.arange(99.0), 1e9][:, None]
    strengths = Encoding.fit("tuning", values, 5)(values)
    assert (strengths.max(1) > 0.9).all() and (np.diff(strengths.argmax(1)) >= 0).all()
    assert set(strengths.argmax(1)) == set(range(5))


def test_the_batch_is_bounded_and_gives_the_classes_equal_room():
    features = blobs(3000)[0]
    task = Classification(features, np.arange(3000) % 4 == 0, test_share=0)
    assert task.labels[task.batch].bincount().tolist() == [64, 64] and len(task.sample) == 1024
    means = [task.inputs[task.labels == label].mean(0) for label in (0, 1)]
    torch.testing.assert_close(task.inputs[task.batch].mean(0), sum(means) / 2, atol=0.02, rtol=0)


def test_assessment_and_objective_agree_on_what_is_learned():
    task = sites()
    assert task.assess(relay(0)).metrics["accuracy"] == pytest.approx(0.5)
    assert [task.is_learned(relay(strength)) for strength in (0, 0.05, 0.4)] == [False, False, True]
    losses = [float(task.objective()(relay(strength))) for strength in (0, 0.05, 0.2, 0.6)]
    assert losses[0] > 0.5 > losses[1] > 0.01 > losses[2]
    assert losses[3] > losses[2]  # weights beyond what the task needs only add error
    strict = copy.copy(task)
    strict.accuracy = 0.9999
    assert not strict.is_learned(relay(0.2)) and strict.objective()(relay(0.2)) > losses[2]


def test_a_class_that_stays_on_after_its_row_is_not_learned():
    weights = relay(0.4)
    weights[2, 3] = weights[3, 2] = 2.0
    weights[2:4, 6], weights[6, 1] = -0.2, 0.5  # enough to keep the pair from starting, but not to stop it
    task = sites()
    assert task.chance_right(task.responses(weights), task.labels, exact=True).min() > 0.9
    assert not task.is_learned(weights) and task.objective()(weights) > 1


def test_silent_outputs_have_a_gradient_and_earn_nothing():
    task = sites()
    silent = task.in_currents(task.inputs - 0.05 * (task.inputs == 0), task.physics.activation)
    weights = relay(0.1).requires_grad_()
    loss = silent.objective()(weights)
    loss.backward()
    assert weights.grad[2, 0] < -1 and loss > task.objective()(relay(0))


def test_the_objectives_gradient_matches_finite_differences():
    task = Classification(*blobs(), n_neurons=30)
    weights = (8 * task.naive_network(1).weights).requires_grad_()
    direction = torch.randn(30, 30, generator=torch.Generator().manual_seed(0)).double()
    task.objective()(weights).backward()
    above, below = (task.objective()(weights.detach() + step * direction) for step in (1e-4, -1e-4))
    assert float((weights.grad * direction).sum()) == pytest.approx(float(above - below) / 2e-4, rel=0.03)


def calibrated(weights, reach):
    n = len(weights)
    return Network(weights, weights != 0, torch.ones(n), Activation(), reach, torch.zeros(n))


def test_electrodes_may_share_numbers_with_outputs_and_act_through_their_reach():
    task, reach = sites(n_electrodes=4, input_channels=[2, 3]), torch.zeros(12, 4)
    reach[0, 2] = reach[1, 3] = 1
    network = calibrated(relay(0.4), reach)
    assert task.inputs.tolist() == [[0, 0, 0.2, 0], [0, 0, 0, 0.2]] and task.needs([0, 1, 2]) == [2]
    assert task.in_currents(network.currents(task.inputs), network.activation).is_learned(network.weights)
    assert predict(task.describe(), network, [[0, 7], [0.9, 0.1]]).tolist() == ["b", "a"]
    assert digits(n_electrodes=20).inputs.shape == (4, 20)


X, Y = blobs(6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"features": np.where(X > 4, np.nan, X)}, "missing or infinite value in row 1"),
        ({"features": [[1, "red"]] * 6}, "column 1 .* not all numbers"),
        ({"features": X[:, 0]}, "shape"),
        ({"features": 0 * X, "test_share": 0}, "no feature varies"),
        ({"labels": [*Y[:5], "rare"]}, "'rare' has only one row.*test_share=0"),
        ({"labels": [*Y[:5], float("nan")]}, "row 5 of the labels has no value"),
        ({"labels": ["same"] * 6}, "at least two"),
        ({"labels": Y[:5]}, "6 rows need as many labels"),
        ({"test_features": X[:1], "test_labels": ["new"]}, "'new', which no training row has"),
        ({"test_features": X}, "both"),
        ({"input_channels": [0]}, "2 features need at least as many inputs"),
        ({"n_electrodes": 1}, "only 1 electrodes"),
        ({"n_electrodes": 4, "input_channels": [3, 4]}, "electrodes are 0 to 3"),
        ({"output_channels": "20-22"}, "shared out equally"),
        ({"n_neurons": 8}, "too few"),
        ({"test_share": 1}, "test_share"),
        ({"accuracy": 90}, "accuracy"),
        ({"encoding": "onehot"}, "tuning or direct"),
        ({"lasts": -1}, "task.lasts"),
        ({"lasts": "long"}, "task.lasts"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(InputError, match=message):
        Classification(**{"features": X, "labels": Y} | changes)
