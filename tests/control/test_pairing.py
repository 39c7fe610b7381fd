import numpy as np
import pytest
import torch
from harness import command

import stimtrain
from stimtrain import (
    Association,
    Classification,
    Electrodes,
    InputError,
    PairingController,
    RateTissue,
    load_run,
)
from stimtrain.estimation.bench import Bench
from stimtrain.tasks.and_gate import AndGate

TWO_PAIRS = ["task=association", "task.file=examples/two_pairs.csv", "controller=pairing", "report=false"]


def two_pairs(**options):
    return Association([[1, 0], [0, 0.5]], [[0, 1], [1, 0]], copies=1, n_neurons=10, **options)


def plans(task, electrodes, cycles, estimate=None, **settings):
    sent, controller = [], PairingController(**settings)
    controller.attach(Bench(task, None, electrodes, None, None, None, cycles=lambda: len(sent)))
    for _ in range(cycles):
        sent.append(controller.plan(estimate, None, 1))
    return torch.stack(sent).numpy()


def test_each_input_comes_in_turn_with_its_own_outputs():
    sent = plans(two_pairs(), Electrodes(10, (-0.4, 0.8)), 3, output_strength=0.5, suppression=0.25)
    first, second = [0.4, 0, -0.1, 0.4], [0, 0.2, 0.4, -0.1]
    np.testing.assert_allclose(sent[:, :4], [first, second, first])
    assert not sent[:, 4:].any()


def test_inputs_keep_their_proportions_within_the_range():
    sent = plans(two_pairs(), Electrodes(10, (-0.1, 0.1), positive_only=True), 2)
    np.testing.assert_allclose(sent[:, :4], [[0.1, 0, 0, 0.1], [0, 0.05, 0.1, 0]])
    np.testing.assert_allclose(plans(AndGate(), Electrodes(4, (-0.5, 0.7)), 4)[:, 3], [-0.5, -0.5, -0.5, 0.7])


def test_a_class_is_paired_by_its_mean_input():
    rows, options = [[1, 0], [0, 1], [1, 0.5], [0, 0.5]], {"encoding": "direct", "test_share": 0}
    task = Classification(rows, list("abab"), input_channels=[0, 1], output_channels="2-5", **options)
    sent = plans(task, Electrodes(task.n_neurons, (-0.2, 0.2)), 2)
    np.testing.assert_allclose(sent[:, :6] / 0.2, [[1, 0.25, 1, 1, -1, -1], [0, 1, -1, -1, 1, 1]])


def test_an_electrode_that_outputs_share_excites_if_any_should_fire():
    reach = torch.eye(4).double()[[0, 1, 2, 2, 3, 3, 3, 3, 3, 3]]
    sent = plans(two_pairs(), Electrodes(10, (-0.2, 0.2), reach=reach), 2)
    np.testing.assert_allclose(sent, [[0.2, 0, 0.2, 0], [0, 0.1, 0.2, 0]])


def test_an_array_teaches_through_the_best_electrodes_that_are_no_inputs():
    task = two_pairs(n_electrodes=5, output_channels=[7, 8])
    estimate = task.naive_network()
    estimate.reach = torch.zeros(10, 5).double()
    estimate.reach[7:9] = torch.tensor([[0, 0.9, 0.1, 0, 0.5], [0, 0, 0.7, 0.2, 0]])
    sent = plans(task, Electrodes(10, (-0.2, 0.2), count=5), 2, estimate)
    np.testing.assert_allclose(sent, [[0.2, 0, 0.2, 0, -0.2], [0, 0.1, -0.2, 0, 0.2]])


def test_pairing_teaches_where_inputs_reach_the_outputs_directly():
    task = Classification(np.eye(2), ["a", "b"], encoding="direct", test_share=0, n_neurons=30)
    network = task.naive_network(100, mask=~torch.eye(30, dtype=torch.bool))
    tissue = RateTissue(network, task.physics.rule)
    result = stimtrain.train(task, tissue, controller=PairingController(), cycles=100)
    assert result.metrics["accuracy_before"] < 0.65 and result.success


def test_a_run_of_short_cycles_resumes_exactly_and_keeps_the_limits(tmp_path):
    keys = [*TWO_PAIRS, "clock.cycle_seconds=0.4", "limits.total=2.1", "limits.min=-0.05"]
    assert command(*keys, "cycles=5", f"hydra.run.dir={tmp_path / 'whole'}") == 0
    assert command(*keys, "cycles=3", f"hydra.run.dir={tmp_path / 'parts'}") == 0
    assert command(f"resume={tmp_path / 'parts'}", "cycles=5") == 0
    whole, parts = (load_run(tmp_path / name).stimulation for name in ("whole", "parts"))
    np.testing.assert_array_equal(whole, parts)
    np.testing.assert_allclose(np.abs(whole).sum(1), np.full(5, 2.1))
    assert whole.min() >= -0.05 and (whole[0] != whole[1]).any()


def test_a_task_without_pairs_is_refused_before_any_trial(tmp_path, capsys):
    assert command("task=ring", "n_neurons=10", "controller=pairing", f"hydra.run.dir={tmp_path}") == 2
    assert "the task ring has no such pairs" in capsys.readouterr().err


@pytest.mark.parametrize("bad", [{"input_strength": 0}, {"output_strength": 2}, {"suppression": -1}])
def test_a_bad_setting_is_named(bad):
    with pytest.raises(InputError, match=f"controller.{next(iter(bad))} must"):
        PairingController(**bad)
