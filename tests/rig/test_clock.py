import numpy as np
import pytest
from doubles import Dish, Drive, Grow, Regression, Watched, simulated
from harness import curves, grow

from stimtrain import Clock, Electrodes, InputError, Noise, RateTissue, load_run
from stimtrain.configuration.job import objective
from stimtrain.tissue.culture import Culture
from stimtrain.tissue.spiking import SpikingTissue
from stimtrain.tissue.stdp import STDPTissue
from stimtrain.training.setup import Setup


def test_tissue_time_counts_every_probe_and_its_settling(tmp_path):
    rig = Watched(Dish())
    result = grow(rig, folder=tmp_path, clock=Clock(cycle_seconds=20, probe_seconds=1, settling_seconds=0.5))
    assert result.tissue_seconds == rig.seconds(20, 1.5) > 20 * result.cycles
    assert result.tissue_minutes == load_run(tmp_path).result["tissue_minutes"] == result.tissue_seconds / 60
    minutes = [value for tag, _, value in curves(tmp_path) if tag == "tissue/minutes"]
    cycles = np.arange(result.cycles)  # the last one also holds the test of "learned"
    blanks = 8 + cycles // 8
    np.testing.assert_allclose(minutes[:-1], (18 + 38 * cycles + 1.5 * blanks) / 60, rtol=1e-6)


@pytest.mark.parametrize("kind", [RateTissue, Culture, SpikingTissue, STDPTissue])
def test_half_the_seconds_teach_every_simulator_and_the_assumed_rule_half_as_much(kind):
    if kind is SpikingTissue:
        pytest.importorskip("brian2")
    task, changes, steps = Grow(), [], []
    for seconds in (30, 15):
        network, rule = task.naive_network(100), task.physics.rule
        tissue = kind(network) if kind is STDPTissue else kind(network, rule)
        parts = (Drive(), Regression(), rule, Electrodes(6, (0, 1)), Noise())
        steps.append(Setup(task, tissue, *parts, 1, clock=Clock(cycle_seconds=seconds)).rule.dt)
        tissue.stimulate(np.full(6, 0.2))
        changes.append((tissue.true_weights() - network.weights.numpy())[:, task.signs() > 0].sum())
    assert steps == pytest.approx([0.003, 0.0015])
    assert changes[1] / changes[0] == pytest.approx(0.5, abs=0.1 if kind is STDPTissue else 0.01)


def test_a_spiking_tissue_supplies_its_own_clock():
    pytest.importorskip("brian2")
    task = Grow()
    parts = (Drive(), Regression(), task.physics.rule, Electrodes(6, (0, 1)), Noise())
    tissue = SpikingTissue(task.naive_network(), task.physics.rule, window=0.4, settling=0.2)
    with pytest.raises(InputError, match=r"clock\.probe_seconds=3 cannot apply.*0\.4"):
        grow(tissue, clock={"probe_seconds": 3})
    assert Setup(task, tissue, *parts, 1).clock == Clock(probe_seconds=0.4, settling_seconds=0.2)


@pytest.mark.parametrize("minutes", [0.05, 0.1, 0.65, 0.7, 1.29, 3])
@pytest.mark.parametrize("is_rig", [True, False])
def test_a_budget_of_minutes_is_never_overspent_and_can_be_raised(tmp_path, minutes, is_rig):
    rig = Watched(Dish())
    result = grow(rig if is_rig else simulated(Grow()), minutes=minutes, folder=tmp_path)
    assert (result.status, result.success) == ("finished", False)
    assert result.reason == f"the budget of {minutes} minutes ran out"
    assert 60 * minutes - 36 < result.tissue_seconds <= 60 * minutes  # a cycle takes 36 s with its probes
    assert not is_rig or result.tissue_seconds == rig.seconds()
    assert objective(result) > Grow.cycles
    again = {"folder": tmp_path, "resume": True}
    assert grow(rig if is_rig else None, minutes=minutes, **again).summary() == result.summary()
    assert grow(rig if is_rig else None, **again).success


def test_the_minutes_cap_upkeep_and_leave_time_to_confirm_the_task():
    result = grow(Dish(), upkeep=1000, minutes=20)
    assert result.success
    assert result.upkeep_cycles > 0
    assert 18.5 < result.tissue_minutes <= 20


def test_the_controller_is_told_how_many_cycles_the_minutes_allow():
    told = []

    class Listening(Drive):
        def plan(self, estimate, rule, cycles_left):
            told.append(cycles_left)
            return super().plan(estimate, rule, cycles_left)

    grow(controller=Listening(), minutes=3.2)
    assert told[1:] == [4, 3, 2, 1]
