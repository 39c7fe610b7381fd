import numpy as np
import pytest
import torch
from doubles import Regression, Rig, simulated

from stimtrain import Electrodes, Noise, RateTissue, digits
from stimtrain.estimation.base import Bench
from stimtrain.estimation.tracking import TrackingEstimator
from stimtrain.model.activation import Activation

N = 40
TASK = digits(N)


def attached(estimator, rig):
    def probe(stimulation):
        return torch.as_tensor(rig.probe(stimulation.numpy()))

    electrodes = Electrodes(N, (-0.2, 0.2))
    estimator.attach(Bench(TASK, TASK.physics.rule, electrodes, Noise(), probe, np.random.default_rng(0)))
    return estimator


def surveyed(rig):
    estimator = attached(TrackingEstimator(), rig)
    estimator.survey()
    return estimator


def test_an_exact_rig_draws_no_warning(caplog):
    assert not surveyed(Rig(simulated(TASK))).calibration.errors.any()
    assert not caplog.records


@pytest.mark.parametrize(
    ("fault", "finding"),
    [
        ({"gain": 0.98}, "stimulation gain is off by -0.02"),
        ({"gain": np.linspace(0.95, 1.05, N)}, "stimulation gain is off by -0.05 to +0.05"),
        ({"offset": 0.01}, "stimulation offset is off by +0.01"),
        ({"scale": 1.05}, "recording gain is off by +0.05"),
        ({"shift": 0.005}, "recording offset is off by +0.005"),
    ],
)
def test_an_error_of_the_rig_is_named_and_kept_out_of_the_weights(caplog, fault, finding):
    rig = Rig(simulated(TASK), **fault)
    weights = surveyed(rig).network.weights.numpy()
    assert finding in caplog.text
    assert "estimator=twin" in caplog.text
    assert np.abs(weights - rig.tissue.true_weights()).max() < 1e-5
    assert rig.probes[0] <= 4 * N


def test_cells_with_another_curve_are_announced_right_after_the_survey(caplog):
    network = TASK.naive_network()
    network.activation = Activation(softness=0.03)
    calibration = surveyed(Rig(RateTissue(network, TASK.physics.rule))).calibration
    assert not calibration.errors.any()
    assert calibration.systematic
    assert "contradict the model" in caplog.text
    assert "estimator=twin" in caplog.text


def test_a_survey_too_faint_to_calibrate_by_is_left_to_a_users_estimator():
    estimator, sent = attached(Regression(), Rig(simulated(TASK))), torch.zeros(2 * N, N).double()
    estimator.calibrate(sent, sent)
    assert estimator.calibration.finding() is None
