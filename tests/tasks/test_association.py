import numpy as np
import pytest
import torch

from stimtrain.errors import InputError
from stimtrain.tasks.association import Association

PAIRS = {"inputs": [[1, 0], [0, 1]], "outputs": [[1, 0], [0, 1]]}


def small(**changes):
    return Association(**PAIRS | {"copies": 1, "n_neurons": 10} | changes)


def wired(lit, dark):
    """Weights under which the outputs fire at these rates: an input fires at 1/6, and phi is inverted."""
    lit, dark = (6 * np.log(np.expm1(250 * rate / (1 - rate))) / 250 for rate in (lit, dark))
    weights = torch.zeros(10, 10, dtype=torch.float64)
    silent = 6 * 2.76492e-3  # the other input's spontaneous rate, relative to a driven one's
    direct, crossed = np.linalg.solve([[1, silent], [silent, 1]], [lit, dark])
    weights[2:4, :2] = torch.tensor([[direct, crossed], [crossed, direct]])
    return weights


@pytest.mark.parametrize(
    ("lit", "dark", "learned"), [(0.041, 0.009, True), (0.039, 0.009, False), (0.041, 0.011, False)]
)
def test_the_pass_marks(lit, dark, learned):
    assessment = small().assess(wired(lit, dark))
    assert assessment.learned is small().is_learned(wired(lit, dark)) is learned
    figures = [assessment.metrics[name] for name in ("min_lit", "max_dark", "margin")]
    assert figures == pytest.approx([lit, dark, lit - dark], abs=1e-6)


def test_right_responses_are_not_enough_with_a_singular_value_above_one():
    weights = wired(0.05, 0.005)
    weights[8, 7] = 1.01
    assert small().confirms(small().responses(weights), 0.0)
    assert small().assess(weights).metrics["singular_value"] == pytest.approx(1.01)
    assert not small().assess(weights).learned
    assert not small().is_learned(weights)


def test_recordings_confirm_only_if_they_pass_by_their_error():
    responses = small().responses(wired(0.041, 0.005))
    assert small().confirms(responses, 0.0005)
    assert not small().confirms(responses, 0.002)


def test_the_hinge_is_the_squared_shortfall_from_the_margin():
    assert float(small().cost(wired(0.02, 0.01))) == pytest.approx(25 * 0.014**2, rel=1e-4)
    assert small().cost(wired(0.035, 0.01)) == 0


def test_the_hinge_weighs_the_worst_pair_most():
    weights = wired(0.05, 0.01)
    weights[2] = wired(0.01, 0.01)[2]
    assert float(small().cost(weights)) == pytest.approx(25 * 0.024**2, rel=0.03)  # a mean gives half


def test_squared_error():
    cost = small(loss="squared_error").cost(wired(0.02, 0.01))
    assert float(cost) == pytest.approx(25 * 2 * (0.02**2 + 0.01**2), rel=1e-4)


@pytest.mark.parametrize("loss", ["hinge", "squared_error"])
def test_the_cost_s_gradient_matches_finite_differences(loss):
    task = small(loss=loss)
    weights = (wired(0.02, 0.01) + 5 * task.naive_network().weights).requires_grad_()
    assert torch.autograd.gradcheck(task.cost, weights, eps=1e-5, atol=1e-5)


def test_the_objective_can_wake_a_silent_output():
    weights = wired(0.05, 0.005)
    weights[2, 0] = -0.8
    weights.requires_grad_()
    value = small().objective()(weights)
    value.backward()
    assert value > small().objective()(wired(0.05, 0.005)) >= 0
    assert weights.grad[2, 0] < -1e-3


def test_a_column_drives_its_copies_and_outputs_come_next():
    task = Association([[1, 0.5]], [[1, 0, 1]], copies=2)
    assert task.inputs[0].tolist() == [0.2, 0.2, 0.1, 0.1] + [0] * (task.n_neurons - 4)
    assert task.describe()["output_neurons"].tolist() == [4, 5, 6]


def test_pictures_with_nothing_dark_are_compared_with_silence():
    assessment = small(outputs=[[1, 1], [1, 1]]).assess(wired(0.05, 0.05))
    assert assessment.learned
    assert assessment.metrics["max_dark"] == 0


def test_the_default_size_leaves_room_for_many_columns():
    task = Association(np.eye(30), np.eye(30))
    assert task.outputs.stop < task.n_neurons
    assert (task.signs()[: task.outputs.stop] == 1).all()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"inputs": [[1, 0], [1, 0]], "names": ["left", "right"]}, "'left' and 'right' have the same input"),
        ({"inputs": [[1, 0.0], [1, -0.0]]}, "same input"),
        ({"inputs": [[1, 0], [0, 0]]}, "'pair 2' lights an output with no input"),
        ({"inputs": [[1, 0], [0, 2]]}, "between 0 and 1"),
        ({"inputs": [[1, 0], [0, np.nan]]}, "between 0 and 1"),
        ({"inputs": [[1, 0]]}, "one row for each pair"),
        ({"outputs": [[1, 0], [0, 0.5]]}, "outputs 0 or 1"),
        ({"outputs": [[0], [0]]}, "nothing to learn"),
        ({"names": ["alone"]}, "names"),
        ({"copies": 0}, "task.copies"),
        ({"n_neurons": 4}, "n_neurons=4 is too few"),
        ({"loss": "absolute"}, "task.loss"),
    ],
)
def test_impossible_requests_are_named(changes, cause):
    with pytest.raises(InputError, match=cause):
        small(**changes)


def test_a_repeated_pair_is_allowed():
    assert len(small(inputs=[[1, 0], [1, 0]], outputs=[[1, 0], [1, 0]]).inputs) == 2
