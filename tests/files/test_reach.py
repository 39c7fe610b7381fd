import numpy as np
import pytest
import torch
from harness import command

from stimtrain import Association, Electrodes, InputError, TwinEstimator, load_run, train
from stimtrain.files.reach import read_reach
from stimtrain.tissue.culture import Culture

REACH = np.array([[0.9, 0], [0.25, 1.1], [0, 0]])


@pytest.mark.parametrize("text", ["0.9,0\n0.25,1.1\n0,0\n", "channel;E1;E2\na;0,9;0\nb;0,25;1,1\nc;0;0\n"])
def test_a_table_is_read_with_or_without_labels(tmp_path, caplog, text):
    (tmp_path / "reach.csv").write_text(text)
    np.testing.assert_array_equal(read_reach(tmp_path / "reach.csv", 3, 2), REACH)
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize(
    ("text", "side"),
    [
        ("channel,E10,E2\na,0,0.9\nb,1.1,0.25\nc,0,0\n", "columns"),
        ("channel,A1_12,A1_11\na,0,0.9\nb,1.1,0.25\nc,0,0\n", "columns"),
        (",1,0\n0,0,0.9\n1,1.1,0.25\n2,0,0\n", "columns"),
        ("channel,E1,E2\nc1,0.9,0\nc10,0,0\nc2,0.25,1.1\n", "rows"),
    ],
)
def test_numbered_labels_out_of_order_are_refused(tmp_path, text, side):
    (tmp_path / "reach.csv").write_text(text)
    with pytest.raises(InputError, match=f"the labels of the {side} are out of order"):
        read_reach(tmp_path / "reach.csv", 3, 2)


def test_totals_are_left_out_with_a_warning(tmp_path, caplog):
    (tmp_path / "reach.csv").write_text("channel,E2,E10,total\na,0.9,0,0.9\nb,0.25,1.1,1.35\nc,0,0,0\n")
    np.testing.assert_array_equal(read_reach(tmp_path / "reach.csv", 3, 2), REACH)
    assert "ignored" in caplog.text


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (REACH.T, r"a row for each of 3 channels.*\[2, 3\]"),
        (100 * REACH, "electrode 0 on channel 0 .* is 90"),
        (REACH * [[1], [np.nan], [1]], "row 2: column 1 holds nan"),
        (0 * REACH, "no electrode reaches"),
    ],
)
def test_what_is_no_reach_is_refused_by_its_cause(tmp_path, values, cause):
    np.save(tmp_path / "reach.npy", values)
    with pytest.raises(InputError, match=cause):
        read_reach(tmp_path / "reach.npy", 3, 2)


def test_the_twin_starts_from_a_known_reach_and_corrects_it():
    task = Association([[1]], [[1]], copies=2, n_neurons=12, n_electrodes=16)
    tissue = Culture(task.naive_network(), task.physics.rule, hidden=0, deaf=0, n_electrodes=16)
    true = torch.as_tensor(tissue.true_reach())
    electrodes, twin = Electrodes(12, (0, 0.2), count=16, known_reach=0.6 * true + 1e-4), TwinEstimator()
    train(task, tissue, estimator=twin, electrodes=electrodes, cycles=0, stop_when_learned=False)
    assert torch.allclose(twin.fit.posterior.own.double(), 0.6 * true, atol=0.021)
    assert (twin.network.reach - true).norm() < 0.25 * true.norm()


def test_a_run_keeps_its_copy_of_the_file(tmp_path):
    np.savetxt(tmp_path / "reach.csv", np.eye(40, 8), delimiter=",")
    keys = ["n_neurons=40", "tissue=culture", "estimator=twin", "electrodes=mea", "electrodes.count=8"]
    keys += ["task=classification", "task.dataset=iris", "minutes=0.1", "report=false"]
    command(*keys, f"electrodes.file={tmp_path / 'reach.csv'}", f"hydra.run.dir={tmp_path / 'run'}")
    (tmp_path / "reach.csv").unlink()
    command(f"resume={tmp_path / 'run'}", "minutes=0.2")
    assert load_run(tmp_path / "run").result["status"] == "finished"
