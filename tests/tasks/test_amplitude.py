import numpy as np
import pytest
import torch

from stimtrain.errors import InputError
from stimtrain.files.labelled import classification_from_file
from stimtrain.tasks.and_gate import AndGate
from stimtrain.tasks.coding import predict
from stimtrain.tasks.digits import digits
from stimtrain.tasks.ring import Ring


def iris(**options):
    return classification_from_file(dataset="iris", **options)


@pytest.mark.parametrize(("make", "default"), [(digits, 0.2), (iris, 0.2), (Ring, 0.06), (AndGate, 1.0)])
def test_amplitude_is_the_strongest_input_and_scales_them_all(make, default):
    usual, gentle = make(), make(amplitude=0.05)
    assert usual.amplitude == default and gentle.describe()["amplitude"] == 0.05
    assert float(gentle.inputs.max()) == pytest.approx(0.05, rel=0.01)
    torch.testing.assert_close(gentle.inputs / 0.05, usual.inputs / default)
    for bad in (0, -0.1, float("nan"), "strong"):
        with pytest.raises(InputError, match=r"task\.amplitude must be a finite number above 0"):
            make(amplitude=bad)


def test_new_rows_are_predicted_at_the_amplitude_that_was_trained():
    task = iris(amplitude=0.03)
    network = task.naive_network(1)
    network = network.with_weights(3 * network.weights)

    def answers(stimuli):
        return task.votes(network(stimuli.to(network.weights))).argmax(-1).numpy()

    assert (answers(task.test_inputs) != answers(task.test_inputs * 0.2 / 0.03)).any()
    assert np.array_equal(predict(task.describe(), network, task.test_features), answers(task.test_inputs))
