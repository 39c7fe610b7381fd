"""The trained network and its predictions, from a folder alone."""

import numpy as np
import pytest
import torch
from doubles import Dish, Drive, Grow, simulated
from harness import grow

from stimtrain import Classification, InputError, load_run, train


def test_a_simulators_stored_network_answers_as_the_tissue_does(tmp_path):
    tissue, stimuli = simulated(Grow()), np.random.default_rng(0).uniform(0, 0.2, (5, 6))
    grow(tissue, folder=tmp_path, cycles=3)
    for network in (load_run(tmp_path).network, grow(folder=tmp_path, cycles=3, resume=True).network):
        np.testing.assert_allclose(network(torch.tensor(stimuli)), tissue.probe(stimuli), atol=1e-7)
    with pytest.raises(InputError, match="classification"):
        load_run(tmp_path).predict([[1.0]])


def test_an_external_tissues_stored_network_is_the_estimate(tmp_path):
    result = grow(Dish(), folder=tmp_path, cycles=3)
    np.testing.assert_array_equal(load_run(tmp_path).network.weights, result.estimate)


def test_a_stored_classification_predicts_the_labels_that_its_result_did(tmp_path):
    features = np.random.default_rng(0).normal(size=(40, 2))
    task = Classification(features, np.where(features[:, 0] > 0, "right", "left"), test_share=0)
    result = train(task, simulated(task), controller=Drive(), cycles=1, folder=tmp_path, report=False)
    labels = load_run(tmp_path).predict(features)
    assert labels.tolist() == result.predict(features).tolist()
    assert set(labels) <= {"left", "right"}
