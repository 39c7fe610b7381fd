import json
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import stimtrain
from stimtrain.files.feasibility import refuse_impossible
from stimtrain.files.tasks import association_from_file, structure_from_file

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"


@pytest.mark.slow
@pytest.mark.parametrize("script", ["own_rule.py", "own_task.py", "own_rig.py"])
def test_a_how_to_learns_its_task(script):
    assert runpy.run_path(str(EXAMPLES / script), run_name="__main__")["result"].success


@pytest.mark.slow
def test_xor_is_learned_with_default_settings():
    task = association_from_file(EXAMPLES / "xor.csv")
    result = stimtrain.train(task, stimtrain.RateTissue(task.naive_network(), task.physics.rule))
    assert (result.responses[-1, :, 0] > 0.04).tolist() == [False, True, True, False]
    assert result.success


@pytest.mark.parametrize(
    ("name", "n_neurons"), [("two_pairs", 100), ("letters", 140), ("worm_touch", 100), ("chain", 12)]
)
def test_an_example_file_is_a_possible_task(name, n_neurons, caplog):
    task = (structure_from_file if name == "chain" else association_from_file)(EXAMPLES / f"{name}.csv")
    refuse_impossible(task, task.naive_network())
    assert (task.n_neurons, caplog.text) == (n_neurons, "")


@pytest.mark.slow
def test_own_task_rule_and_rig_work_from_the_command_line(tmp_path):
    command = [
        sys.executable,
        "-c",
        "from stimtrain.cli import main; main()",
        "--config-dir",
        "examples/conf",
    ]
    command += ["task=relay", "+rule._target_=examples.own_rule.SaturatingRule", "+rule.threshold=0.2"]
    command += ["tissue=external", "tissue._target_=examples.own_rig.Rig", "+tissue.n_neurons=12"]
    command += ["controller=greedy", "cycles=2", "report=false", f"hydra.run.dir={tmp_path}"]
    subprocess.run(command, cwd=ROOT, check=True)
    run = stimtrain.load_run(tmp_path)
    assert (run.stimulation.shape, run.task["name"]) == ((2, 12), "relay")
    assert json.loads((tmp_path / "result.json").read_text())["judged_on"] == "probes"
