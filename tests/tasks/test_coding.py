import numpy as np
import pytest

from stimtrain import Association, Classification, InputError, Regression, Ring
from stimtrain.tasks.coding import decode, encode

X = np.linspace(0, 1, 20)[:, None]


def test_rows_are_encoded_as_in_training():
    pairs = Association(np.eye(2), np.eye(2), amplitude=0.1, input_channels=[7, 3, 9, 4])
    assert encode(pairs.describe(), np.eye(2)).tolist() == pairs.inputs.tolist()
    for task in (Classification(X, X > 0.5, n_electrodes=16), Regression(X, X, amplitude=0.1)):
        assert encode(task.describe(), task.test_features).tolist() == task.test_inputs.tolist()


def test_rates_are_decoded_to_labels_values_and_pictures():
    rates = np.zeros((3, 100))
    rates[:, 90:94] = [[0.06, np.nan, 0.05, 0.05], [0, 0, 0.01, 0], [0.5, 0.5, 0.6, 0.6]]
    answers = {
        Classification(X, ["b", "a"] * 10, output_channels="90-93"): ["a", "b", "b"],
        Regression(X, 8 * X, test_share=0, output_channels="90-91"): pytest.approx([4, 0, 8]),
        Association(np.eye(2), np.eye(2), output_channels="92-93"): [[1, 1], [0, 0], [1, 1]],
    }
    for task, expected in answers.items():
        assert decode(task.describe(), rates, 100).tolist() == expected


def test_what_has_no_answer_is_refused():
    task = Regression(X, X).describe()
    with pytest.raises(InputError, match=r"shape \[rows, 100\]"):
        decode(task, np.zeros((100, 3)), 100)
    with pytest.raises(InputError, match="only gaps"):
        decode(task, np.full((1, 100), np.nan), 100)
    with pytest.raises(InputError, match="no features"):
        encode(Ring().describe(), X)
