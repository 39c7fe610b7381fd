"""A run goes on only with the parts that it began with."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from doubles import Drive, Grow, Regression, simulated
from harness import DOUBLES, command

from stimtrain import Classification, Electrodes, HebbianRule, InputError, Noise, Physics, load_run, train
from stimtrain.configuration import run_config

FEATURES, LABELS = np.random.default_rng(100).normal(size=(40, 2)), np.arange(40) % 2


def sorting(features=FEATURES, labels=LABELS, **options):
    return Classification(features, labels, n_neurons=30, **options)


def teach(folder, task, cycles, **options):
    parts = {"controller": Drive(), "estimator": Regression(), "report": False}
    return train(task, simulated(task), folder=folder, resume=True, cycles=cycles, **parts | options)


@pytest.fixture(scope="module")
def begun(tmp_path_factory):
    teach(folder := tmp_path_factory.mktemp("begun"), sorting(), 1)
    return folder


@pytest.mark.parametrize(
    ("settings", "options", "named"),
    [
        ({"accuracy": 0.6}, {}, r"task\.accuracy=0\.9, not 0\.6"),
        ({"encoding": "direct"}, {}, r"task\.encoding"),
        ({"lasts": 5}, {}, r"task\.lasts=0, not 5"),
        ({"split_seed": 1}, {}, r"task\.test_features"),
        ({"features": FEATURES + 1e-3 * (np.arange(40) == 7)[:, None]}, {}, "features"),
        ({"labels": np.array(["a", "b"])[LABELS]}, {}, r"task\.classes=0, 1, not a, b"),
        ({"physics": Physics(initial_weight=0.02)}, {}, r"task\.physics\.initial_weight"),
        ({}, {"rule": HebbianRule(gain=50.0)}, r"rule\.gain=25, not 50"),
        ({}, {"electrodes": Electrodes(30, (-0.2, 0.2), levels=9)}, r"electrodes\.levels=None, not 9"),
        ({}, {"noise": Noise(recording=0.01)}, r"noise\.recording"),
        ({}, {"limits": {"rate": 0.5}}, r"limits\.rate"),
    ],
)
def test_another_task_rule_or_rig_is_refused_by_name(begun, settings, options, named):
    with pytest.raises(InputError, match=named):
        teach(begun, sorting(**settings), 2, **options)
    assert load_run(begun).result["cycles"] == 1


def test_the_same_parts_go_on_whether_built_again_or_used_again(begun, tmp_path):
    folder, task = shutil.copytree(begun, tmp_path / "run"), sorting(lasts=0.0)
    assert [teach(folder, task, cycles).cycles for cycles in (2, 3)] == [2, 3]


def test_an_attribute_of_a_users_task_counts(tmp_path):
    teach(tmp_path, Grow(), 1)
    with pytest.raises(InputError, match=r"task\.goal"):
        teach(tmp_path, Grow(goal=0.5), 2)


def test_the_copy_of_a_large_table_is_compressed_and_stands_in_for_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(run_config, "LARGEST_PLAIN_TABLE", 100)
    np.savetxt("rows.csv", np.c_[FEATURES, LABELS], delimiter=",", header="x,y,kind", comments="")
    task = ["task=classification", "task.file=rows.csv", "task.label=kind", "n_neurons=30"]
    assert command(*task, *DOUBLES, "cycles=0", "hydra.run.dir=run") == 0
    assert Path("run/copied_inputs/task.file/rows.csv").stat().st_size < Path("rows.csv").stat().st_size / 2
    Path("rows.csv").unlink()
    assert command("resume=run", "cycles=1") == 0
