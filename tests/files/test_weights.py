from pathlib import Path

import numpy as np
import pytest
from harness import GROW, assert_same_run, command

from stimtrain import InputError, digits, load_run
from stimtrain.files.problem import started_from
from stimtrain.files.tasks import structure_from_file
from stimtrain.files.wiring.connectome import read_weights

SIGNS = np.array([1, -1, 1, 1, -1, 1])
WEIGHTS = np.random.default_rng(100).uniform(-0.005, 0.02, (6, 6)).clip(0).round(5) * SIGNS


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(weights, name="w.csv"):
    np.savetxt(name, weights, delimiter=",")
    return name


def test_a_run_starts_from_the_file_and_then_needs_it_no_more():
    start = [*GROW, f"weights={saved(WEIGHTS.T)}", "connectome.rows=pre"]
    assert command(*start, "cycles=2", "hydra.run.dir=whole") == 0
    assert command(*start, "cycles=1", "hydra.run.dir=parts") == 0
    Path("w.csv").unlink()
    run = load_run("whole")
    np.testing.assert_array_equal(run.initial_weights, WEIGHTS)
    assert not run.weights[WEIGHTS == 0].any() and (run.weights != WEIGHTS).any()
    assert command("resume=parts", "cycles=2") == 0
    assert_same_run("whole", "parts")
    assert command(*GROW, "after=whole", "cycles=1", "hydra.run.dir=later") == 0
    np.testing.assert_array_equal(load_run("later").initial_weights, run.weights)


@pytest.mark.parametrize(
    ("weights", "arguments", "cause"),
    [
        (WEIGHTS.T, "", "obeys that law: set connectome.rows=pre"),
        (WEIGHTS, "connectome.rows=pre", "set connectome.rows=post"),
        (WEIGHTS - 0.1 * np.eye(6), "", "either excitatory or inhibitory\n"),
        (WEIGHTS[:5], "", "expected a square matrix"),
        (0 * WEIGHTS, "", "holds no synapses"),
        (WEIGHTS, "n_neurons=7", "n_neurons=7, but w.csv has 6 cells"),
        (WEIGHTS, "task=digits", "w.csv has 6 cells, and n_neurons=6 is too few"),
        (WEIGHTS, "wiring=w.csv", "leave out wiring"),
        (WEIGHTS, "connectome.inputs=[0]", "connectome.inputs needs a connectome"),
        (WEIGHTS, "tissue=mature", "add tissue.density=1 tissue.shuffled=false tissue.grown=0"),
        (WEIGHTS, "tissue=remote tissue.n_neurons=6", "weights describes a simulated tissue"),
    ],
)
def test_weights_that_cannot_be_used_are_refused_by_cause(capsys, weights, arguments, cause):
    assert command(*GROW, f"weights={saved(weights)}", *arguments.split()) == 2
    assert cause in capsys.readouterr().err


def test_a_tasks_channels_are_the_files_rows_and_counts_of_synapses_get_a_warning(caplog):
    weights = digits(40).naive_network(100).weights.numpy()
    task, network = started_from(digits, saved(weights))
    np.testing.assert_array_equal(network.weights, weights)
    assert (task.n_neurons, task.cell_names, caplog.messages) == (40, None, [])
    started_from(digits, saved(1000 * weights))
    assert "use wiring=FILE" in caplog.text


def test_an_edge_list_gives_signed_weights_in_the_order_of_a_labelled_target():
    Path("edges.csv").write_text("pre,post,weight,sign\nB,A,0.02,inhibitory\nA,B,0.01,excitatory\n")
    Path("target.csv").write_text(",A,B\nA,0,-0.05\nB,0.05,0\n")
    task, network = started_from(lambda n_neurons: structure_from_file("target.csv"), "edges.csv")
    assert (task.cell_names, network.weights.tolist()) == (["A", "B"], [[0, -0.02], [0.01, 0]])
    Path("edges.csv").write_text("pre,post\nA,B\n")
    with pytest.raises(InputError, match="no column of weights"):
        read_weights("edges.csv")


def test_a_list_is_no_weight():
    Path("edges.json").write_text('[{"pre": "P", "post": "Q", "syn": [0.5, 2]}]')
    with pytest.raises(InputError, match=r"column 'syn' holds .* not a finite number"):
        read_weights("edges.json")
