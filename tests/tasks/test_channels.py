import numpy as np
import pytest
import torch
from doubles import Watched, simulated
from harness import DOUBLES, command

from stimtrain import Association, InputError, RateTissue, digits, load_run, train
from stimtrain.control.random import RandomController
from stimtrain.files.feasibility import refuse_impossible
from stimtrain.model.network import Network
from stimtrain.report.page import write_run_report
from stimtrain.tasks.and_gate import AndGate

PAIRS = np.eye(2), np.eye(2)


def moved(network, order):
    """The same network on a rig on which neuron k is channel order[k]."""
    back = np.argsort(order)
    weights, mask = (matrix[back][:, back] for matrix in (network.weights, network.mask))
    return Network(weights, mask, network.signs[back], network.activation)


@pytest.mark.parametrize("seed", [100, 101])
@pytest.mark.parametrize(("make", "n_inputs", "n_outputs"), [(digits, 15, 15), (AndGate, 3, 1)])
def test_renumbering_the_channels_changes_nothing_else(make, n_inputs, n_outputs, seed):
    usual = make()
    order = np.random.default_rng(seed).permutation(usual.n_neurons)
    chosen = make(input_channels=order[:n_inputs], output_channels=order[n_inputs:][:n_outputs])
    network = usual.naive_network(seed)
    first, second = (5 * one.weights.requires_grad_() for one in (network, moved(network, order)))
    assert chosen.assess(second.detach()).metrics == pytest.approx(usual.assess(first.detach()).metrics)
    (gradient,), (other,) = (
        torch.autograd.grad(t.objective()(w), w) for t, w in ((usual, first), (chosen, second))
    )
    assert gradient.any()
    torch.testing.assert_close(other[order][:, order], gradient, atol=1e-4, rtol=1e-3)
    lost = [0, 1, 2, 3, 4, 5, 16, 40][: usual.n_neurons]
    assert chosen.needs(order[lost].tolist()) == order[usual.needs(lost)].tolist()


def test_ranges_defaults_and_the_simulated_network():
    task = Association(*PAIRS, input_channels=[99, "0-1", 90], n_neurons=100)
    assert (task.copies, task.output_channels, task.outputs) == (2, [2, 3], slice(2, 4))
    assert [row.nonzero().flatten().tolist() for row in task.inputs] == [[0, 99], [1, 90]]
    network = task.naive_network()
    assert np.flatnonzero(network.signs < 0).tolist() == [*range(78, 90), *range(91, 99)]
    assert not network.mask[2:4, [99, 0, 1, 90]].any()
    task = Association(*PAIRS, copies=2, output_channels="130,1")
    assert (task.input_channels, task.outputs, task.n_neurons) == ([0, 2, 3, 4], [130, 1], 131)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"input_channels": [1, 2, 3]}, "3 channels, which cannot be shared out evenly among 2"),
        ({"input_channels": []}, "0 channels"),
        ({"input_channels": [1, 2], "copies": 3}, "2 channels, but the task needs 6"),
        ({"output_channels": 7}, "1 channels, but the task needs 2"),
        ({"output_channels": [7, 100], "n_neurons": 100}, "channel 100, but .* 0 to 99"),
        ({"output_channels": [7, "6-7"]}, "channel 7 more than once"),
        ({"input_channels": [1, 2], "output_channels": [2, 3]}, "channel 2 is in both"),
        *(
            ({"output_channels": [0, bad]}, "numbers from 0")
            for bad in (-1, 1.5, True, "9-8", "A3", None, [1])
        ),
    ],
)
def test_a_bad_choice_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        Association(*PAIRS, **options)


def test_an_output_out_of_reach_is_named_by_its_channel():
    task = Association(*PAIRS, output_channels=[71, 33])
    network = task.naive_network()
    network.mask[33] = 0
    with pytest.raises(InputError, match=r"output 1 \(neuron 33\)"):
        refuse_impossible(task, network)


def test_a_rig_gets_the_inputs_on_its_own_channels_and_resumes_only_with_them(tmp_path):
    def run(inputs, **options):
        task = Association(*PAIRS, input_channels=inputs, output_channels=[9, 2], n_neurons=12)
        rig = Watched(simulated(task))
        train(task, rig, controller=RandomController(), folder=tmp_path, report=False, **options)
        return np.vstack([sent for _, sent, _ in rig.calls])

    sent = run([11, 4], cycles=1)
    for channel in (11, 4):
        assert (sent == 0.2 * np.eye(12)[channel]).all(1).any()
    with pytest.raises(InputError, match=r"task.input_channels=\[?11, 4\]?, not \[?4, 11"):
        run([4, 11], cycles=2, resume=True)


def test_the_command_stores_the_choice_for_resuming(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    choice = ["n_neurons=40", "task.input_channels=[39,3,5]", "task.output_channels=20-34", *DOUBLES]
    assert command(*choice, "cycles=1", "hydra.run.dir=run") == 0
    assert command("resume=run", "cycles=2") == 0
    task = load_run("run").task
    assert (task["input_neurons"].tolist(), task["output_neurons"].tolist()) == ([39, 3, 5], [*range(20, 35)])


def test_the_and_gates_report_follows_its_channels(tmp_path):
    task = AndGate(input_channels=[3, 2, 0])
    tissue = RateTissue(task.naive_network(), task.physics.rule)
    train(task, tissue, controller=RandomController(), cycles=3, folder=tmp_path, report=False)
    page = write_run_report(tmp_path).read_text(encoding="utf-8")
    assert "Channel 0 is inhibitory and channel 1 is the output" in page
