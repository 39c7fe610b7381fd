import numpy as np
import pytest
import torch
from doubles import Dish, Grow, Regression, simulated
from harness import DISH, GROW, command, grow

from stimtrain import Electrodes, InputError, load_run
from stimtrain.control.random import RandomController
from stimtrain.control.yoked import YokedController
from stimtrain.estimation.base import Bench
from stimtrain.files.protocol import export_protocol
from stimtrain.tissue.electrodes import array, groups

PROTOCOL = np.random.default_rng(100).uniform(0, 0.2, (5, 6))
WHOLE_BUDGET = {"stop_when_learned": False}


def plans(controller, electrodes, cycles):
    """With no task, estimate, rule or probe to look at."""
    sent, rng = [], np.random.default_rng(100)
    controller.attach(
        Bench(None, None, electrodes, None, None, rng, criteria=[None], cycles=lambda: len(sent))
    )
    for cycle in range(cycles):
        sent.append(controller.plan(None, None, cycles - cycle))
    return torch.stack(sent).numpy()


@pytest.mark.parametrize(("mean", "spread"), [(0.51, 0.44), (0.2, 0.1)])
def test_amplitudes_have_the_stated_statistics_and_are_held(mean, spread):
    shares = (plans(RandomController(mean, spread, 3), Electrodes(200, (-0.1, 0.3)), 300) + 0.1) / 0.4
    assert (shares.mean(), shares.std()) == pytest.approx((mean, spread), abs=0.01)
    assert (np.diff(shares, axis=0).any(1) == (np.arange(1, 300) % 3 == 0)).all()
    assert abs(np.corrcoef(shares[:-3].ravel(), shares[3:].ravel())[0, 1]) < 0.03


def test_amplitudes_are_those_that_the_electrodes_have():
    electrodes = Electrodes(20, (-0.2, 0.2), reach=groups(20), positive_only=True, levels=2)
    amplitudes = plans(RandomController(), electrodes, 30)
    assert (amplitudes.shape, set(amplitudes.ravel())) == ((30, 10), {0, 0.2})


@pytest.mark.parametrize(
    "bad", [{"mean": 1}, {"mean": "high"}, {"spread": 0.5}, {"spread": 0}, {"duration": 0}, {"duration": 1.5}]
)
def test_a_bad_setting_is_named(bad):
    with pytest.raises(InputError, match=f"controller.{next(iter(bad))} must"):
        RandomController(**bad)


@pytest.mark.parametrize("make", [lambda: RandomController(duration=3), lambda: YokedController(PROTOCOL)])
def test_a_run_resumes_exactly(make, tmp_path):
    grow(controller=make(), cycles=2, folder=tmp_path, **WHOLE_BUDGET)
    resumed = grow(controller=make(), cycles=7, folder=tmp_path, resume=True, **WHOLE_BUDGET)
    whole = grow(controller=make(), cycles=7, **WHOLE_BUDGET)
    np.testing.assert_array_equal(resumed.stimulation, whole.stimulation)


def test_a_yoked_run_on_living_tissue_resumes_at_the_right_cycle(tmp_path):
    dish = Dish()
    grow(dish, YokedController(PROTOCOL), cycles=2, folder=tmp_path, **WHOLE_BUDGET)
    grow(dish, YokedController(PROTOCOL), cycles=5, folder=tmp_path, resume=True, **WHOLE_BUDGET)
    whole = grow(simulated(Grow()), YokedController(PROTOCOL), cycles=5, **WHOLE_BUDGET)
    np.testing.assert_array_equal(dish.received, whole.stimulation)


def test_a_yoked_run_keeps_in_step_after_its_estimators_priming():
    class Primer(Regression):
        def priming_stimulus(self):
            return torch.full((6,), 0.1).double() if self.bench.cycles() < 2 else None

    result = grow(controller=YokedController(PROTOCOL), estimator=Primer(), cycles=5, **WHOLE_BUDGET)
    np.testing.assert_allclose(result.stimulation[:2], 0.1)
    np.testing.assert_array_equal(np.sort(result.stimulation[2:]), np.sort(PROTOCOL[2:]))


@pytest.mark.parametrize("reach", [None, groups(12), array(12, side=2)])
def test_a_yoked_control_shuffles_whole_time_courses_then_rests(reach):
    electrodes = Electrodes(12, (-0.2, 0.2), reach=reach)
    original = np.random.default_rng(100).uniform(-0.2, 0.2, (5, electrodes.n_electrodes))
    yoked = plans(YokedController(electrodes.deliver(torch.as_tensor(original))), electrodes, 7)
    np.testing.assert_allclose(yoked[:5, yoked[0].argsort()], original[:, original[0].argsort()])
    assert not np.allclose(yoked[:5], original)
    assert not yoked[5:].any()


@pytest.mark.parametrize(
    ("electrodes", "cause"),
    [
        (Electrodes(7, (-0.2, 0.2)), "for 6 neurons"),
        (Electrodes(6, (-0.1, 0.1)), "cannot deliver"),
        (Electrodes(6, (-0.2, 0.2), reach=groups(6)), "cannot deliver"),
    ],
)
def test_a_protocol_for_another_rig_is_refused(electrodes, cause):
    with pytest.raises(InputError, match=cause):
        plans(YokedController(PROTOCOL), electrodes, 1)


def test_both_controls_run_from_the_command_and_outlive_the_exported_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    common = [*GROW, "stop_when_learned=false"]
    assert command(*common, "controller=random", "controller.duration=1", "cycles=4", "hydra.run.dir=a") == 0
    assert command(*common, "controller=yoked", "hydra.run.dir=b") == 2
    file = export_protocol("a", "a.csv")
    assert (
        command(*common, *DISH, "controller=yoked", "controller.file=a.csv", "cycles=2", "hydra.run.dir=b")
        == 0
    )
    file.unlink()
    assert command("resume=b", "cycles=4") == 0
    np.testing.assert_array_equal(np.sort(load_run("b").stimulation), np.sort(load_run("a").stimulation))
