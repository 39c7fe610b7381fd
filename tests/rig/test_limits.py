import numpy as np
import pytest
from doubles import Dish, Drive, Grow, Regression, Watched, simulated
from harness import grow

import stimtrain
from stimtrain import Electrodes, InputError, Limits
from stimtrain.control.greedy import GreedyController
from stimtrain.control.lookahead import Lookahead
from stimtrain.control.paper import PaperController
from stimtrain.estimation.paper import PaperEstimator
from stimtrain.estimation.tracking import TrackingEstimator
from stimtrain.tasks.and_gate import AndGate
from stimtrain.training.setup import Setup


@pytest.mark.parametrize(
    ("controller", "estimator"),
    [
        (lambda: Lookahead(steps=5), TrackingEstimator),
        (GreedyController, PaperEstimator),
        (PaperController, TrackingEstimator),
        (Drive, Regression),  # these two ignore the range
    ],
)
def test_no_number_beyond_the_limits_is_sent(controller, estimator, caplog):
    task = stimtrain.Structure(0.08 * np.eye(5, k=-1))
    rig, parts = Watched(simulated(task)), {"controller": controller(), "estimator": estimator()}
    stimtrain.train(task, rig, cycles=2, limits={"min": -0.01, "max": 0.12}, **parts)
    sent = np.vstack([stimulation for _, stimulation, _ in rig.calls])
    assert -0.01 <= sent.min() < 0.11 < sent.max() <= 0.12
    assert caplog.text.count("clipped") == (estimator is Regression)


def test_a_wider_range_is_narrowed_with_its_levels_and_the_users_electrodes_are_left_alone():
    electrodes = Electrodes(6, (-0.3, 0.3), levels=3)
    result = grow(cycles=1, electrodes=electrodes, limits=Limits(min=-0.5, max=0.25))
    assert (result.stimulation == 0.25).all()
    assert electrodes.high == 0.3


def test_a_task_whose_inputs_do_not_fit_is_refused_before_the_first_probe():
    task = stimtrain.digits(40)
    rig = Watched(simulated(task))
    with pytest.raises(InputError, match=r"inputs reach 0\.2, beyond limits\.max=0\.05"):
        stimtrain.train(task, rig, limits=Limits(-0.05, 0.05))
    assert not rig.calls


def test_the_inputs_that_confirm_a_kept_task_must_fit_too():
    task = stimtrain.Structure(0.04 * np.eye(4))
    parts = Drive(), Regression(), task.physics.rule, Electrodes(4, (-0.4, 0.4)), stimtrain.Noise()
    with pytest.raises(InputError, match=r"inputs reach 1, beyond limits\.max=0\.5"):
        Setup(task, Dish(4), *parts, cycles=0, limits=Limits(max=0.5), kept=[AndGate()])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": {"maximum": 1}}, "a mapping of min, max, rate"),
        ({"limits": 0.2}, "must be a Limits"),
        ({"limits": {"max": float("nan")}}, "limits.max must"),
        ({"clock": {"cycle_seconds": 0}}, "clock.cycle_seconds must"),
        ({"minutes": True}, "minutes must"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(InputError, match=message):
        stimtrain.train(Grow(), Dish(), **options)


def test_an_estimator_whose_probes_were_clipped_is_not_misled():
    result = grow(cycles=0, limits={"max": 0.15})  # its probes go up to 0.2
    np.testing.assert_allclose(result.estimate, result.weights, atol=1e-5)
