import errno
import itertools
import os
import shutil
import stat
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from harness import DISH, DOUBLES, GROW, assert_same_run, command, grow

from stimtrain import load_run
from stimtrain.configuration.job import objective

PAIRS = "name,in0,in1,out0,out1\nleft,1,0,1,0\nright,0,1,0,1\n"
ASSOCIATION = ["task=association", "task.file=pairs.csv", *DOUBLES]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_run_ends_with_its_verdict_its_digits_and_its_report(capsys):
    assert command(*DOUBLES, "report=true", "cycles=2e0", "hydra.run.dir=é (1), b") == 0
    output = capsys.readouterr().out
    assert output.startswith("Not learned after 2 cycles")
    assert output.splitlines()[4].split() == ["0", "1", "2", "3"]
    assert Path("é (1), b/report.html").exists()


@pytest.mark.parametrize(
    ("arguments", "causes"),
    [
        ("task=digit cycels=3 cycles=-1", ["unknown task 'digit'", "did you mean cycles", "cycles must"]),
        (
            "n_neurons=9 stimulation.min=1 mismatch=nan noise.recording=-1 device=cuda:99 rule.eta=[1,2,3]",
            ["too few", "is empty", "mismatch must", "noise.recording must", "needs a GPU", "eta must"],
        ),
        ("learn_rule=true estimator=paper upkeep=0.5", ["fits the rule", "upkeep must"]),
        (
            "tissue=external mismatch=0.1 true_rule=oja",
            ["needs your class", "mismatch describes", "true_rule describes"],
        ),
        ("tissue=external tissue._target_=doubles.Dish +tissue.colour=1", ["could not be built", "colour"]),
        ("task=association task.file=absent.csv connectome.rows=pre", ["absent.csv", "set wiring"]),
        (
            "limits.max=0.05 minutes=0 clock.probe_seconds=-1",
            ["inputs reach 0.2", "minutes must", "clock.probe"],
        ),
        ("limits.min=0.1 limits.rate=high", ["limits.min must", "limits.rate must"]),
        ("noise=0.1", ["is a section"]),
        ("resume=nowhere", ["holds no run"]),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(capsys, arguments, causes):
    assert command(*arguments.split()) == 2
    message = capsys.readouterr().err
    assert [cause for cause in causes if cause not in message] == []
    assert message.count("stimtrain:") == 1
    assert "Traceback" not in message
    assert not list(Path().glob("outputs/*"))


def test_true_rule_reaches_the_tissue_and_limits_reach_the_stimuli():
    limits = ["electrodes=groups", "stimulation.max=0.15", "cycles=1"]
    assert command(*GROW, *limits, "hydra.run.dir=a") == 0
    assert command(*GROW, *limits, "true_rule.gain=50", "hydra.run.dir=b") == 0
    a, b = load_run("a"), load_run("b")
    assert (a.stimulation == 0.15).all()
    np.testing.assert_allclose(b.weights - b.initial_weights, 2 * (a.weights - a.initial_weights))


def test_a_fitted_rule_is_logged_beside_the_true_one():
    rules = ["rule=hebbian", "true_rule=anti_hebbian", "learn_rule=true"]
    assert command(*GROW, "estimator=tracking", *rules, "cycles=1", "hydra.run.dir=a") == 0
    scalars = load_run("a").scalars
    assert [scalars[f"{name}/post_pre/inhibitory"][1][0] for name in ("rule", "true_rule")] == [1.2, -1.2]


def test_resuming_needs_no_input_file_and_changes_only_the_budget(capsys):
    Path("pairs.csv").write_text(PAIRS)
    assert command(*ASSOCIATION, "cycles=2", "hydra.run.dir=whole") == 0
    assert command(*ASSOCIATION, "cycles=1", "hydra.run.dir=first") == 0
    Path("pairs.csv").write_text("something else")
    shutil.move("first", "moved")
    assert command("resume=moved", "seed=4") == 2
    assert command(*GROW, "hydra.run.dir=moved") == 2
    assert "seed=0, not 4" in capsys.readouterr().err
    assert command("resume=moved", "cycles=2") == 0
    assert_same_run("whole", "moved")


def test_a_second_task_starts_on_the_tissue_that_the_first_left(capsys):
    assert command(*GROW, "n_neurons=8", "mismatch=0.2", "seed=3", "hydra.run.dir=first") == 0
    second = [*GROW, "task.goal=0.03", "after=first"]
    assert command(*second, "rule=oja") == 2
    assert "rule=oja cannot apply" in capsys.readouterr().err
    assert command(*second, "hydra.run.dir=whole") == 0
    assert command(*second, "cycles=2", "hydra.run.dir=parts") == 0
    run = load_run("whole")
    np.testing.assert_array_equal(run.initial_weights, load_run("first").weights)
    assert run.result["success"]
    assert run.result["metrics"]["kept_margin"] > run.result["metrics"]["margin"]
    shutil.rmtree("first")
    assert command("resume=parts", "cycles=40") == 0
    assert_same_run("whole", "parts")


def test_a_rig_sets_the_size_and_its_fault_is_one_message(capsys):
    assert command(*GROW, *DISH, "+tissue.n_neurons=9", "+tissue.fault=shape", "hydra.run.dir=a") == 1
    message = capsys.readouterr().err
    assert "expected (9,)" in message
    assert "stimtrain resume=a" in message
    assert "Traceback" not in message
    assert load_run("a").stimulation.shape == (3, 9)


def test_a_sweeper_gets_the_cycles_or_more_than_the_budget():
    learned = grow()
    assert objective(learned) == learned.cycles
    assert objective(replace(learned, learned_at=None)) == learned.cycles > 0
    assert 4 < objective(grow(cycles=3)) < 5


def test_minutes_may_change_on_resuming_but_the_clock_and_the_limits_may_not(capsys):
    assert command(*GROW, "minutes=2", "clock.cycle_seconds=20", "limits.max=0.19", "hydra.run.dir=a") == 0
    assert "the budget of 2 minutes ran out" in capsys.readouterr().out
    assert command("resume=a", "clock.cycle_seconds=10") == command("resume=a", "limits.max=null") == 2
    assert command("resume=a", "minutes=100") == 0
    result = load_run("a").result
    assert result["success"]
    assert 60 * result["minutes_by_phase"]["training"] == pytest.approx(20 * result["cycles"])


def test_a_second_task_keeps_the_limits_that_it_does_not_restate():
    assert command(*GROW, "limits.max=0.1", "cycles=1", "hydra.run.dir=first") == 0
    assert command(*GROW, "after=first", "limits.min=-0.1", "cycles=1", "hydra.run.dir=second") == 0
    assert load_run("second").stimulation_range == (-0.1, 0.1)


def test_a_second_task_inherits_the_rig_key_by_key(capsys):
    rig = "stimulation.max=0.15 noise.recording=1e-5 noise.synaptic=1e-6 electrodes=groups electrodes.size=3"
    assert command(*GROW, *rig.split(), "electrodes.levels=9", "cycles=1", "hydra.run.dir=first") == 0
    later = [*GROW, "after=first", "cycles=1"]
    changes = ["stimulation.min=-0.02", "noise={recording:0}", "electrodes.levels=5"]
    assert command(*later, *changes, "hydra.run.dir=second") == 0
    assert command(*later, "electrodes=array", "hydra.run.dir=third") == 0
    keys = ["noise.recording", "noise.synaptic", "electrodes", "electrodes.size", "electrodes.levels"]
    second, third = load_run("second"), load_run("third")
    assert (second.stimulation_range, second.stimulation.max()) == ((-0.02, 0.15), 0.15)
    assert [second.settings.get(key) for key in keys] == [0, 1e-6, "groups", 3, 5]
    assert [third.settings.get(key) for key in keys] == [1e-5, 1e-6, "array", None, 9]
    assert command(*later, "electrodes=mea", "electrodes.count=3") == 2
    assert "whose inputs go to single neurons" in capsys.readouterr().err


def test_a_second_task_that_contradicts_the_first_is_refused(capsys):
    Path("pairs.csv").write_text(PAIRS)
    assert command(*ASSOCIATION, "cycles=0", "hydra.run.dir=first") == 0
    Path("pairs.csv").write_text("name,in0,in1,out0,out1\nswapped,1,0,0,1\nboth,1,1,1,0\n")
    assert command(*ASSOCIATION, "after=first", "cycles=0") == 2
    assert "'swapped' has the input of the kept 'left', but wants channel" in capsys.readouterr().err
    assert command(*ASSOCIATION, "after=first", "cycles=0", "task.output_channels=[40,41]") == 0


def test_keys_that_have_no_effect_get_a_warning_and_stay_allowed(capsys):
    idle = "clock.probe_seconds=0.5 noise.counting=false upkeep_stimulation=false"
    idle += " +activation=x +stimulation.top=1"
    used = "tissue=culture tissue.window=2 clock.cycle_seconds=30 +pause=0 controller.pause=${pause} cycles=0"
    assert command(*GROW, *idle.split(), *used.split(), "hydra.run.dir=a") == 0
    assert command("resume=a", "report=true") == 0
    warned = [line.split()[0] for line in capsys.readouterr().err.splitlines() if " is ignored: " in line]
    assert sorted(warned) == sorted([*(key.lstrip("+").split("=")[0] for key in idle.split()), "report"])
    assert load_run("a").settings["activation"] == "x"


@pytest.mark.parametrize("room", [0, 3, 25])
def test_a_full_disk_is_one_line_and_the_run_goes_on_once_there_is_room(capsys, monkeypatch, room):
    writes, sync = itertools.count(), os.fsync

    def filling(descriptor):
        if stat.S_ISREG(os.fstat(descriptor).st_mode) and next(writes) >= room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", filling)
        assert command(*GROW, *DISH, "hydra.run.dir=a") == 1
    message = capsys.readouterr().err
    assert "Traceback" not in message and message.count("No space left") == 1
    assert message.splitlines()[-1].startswith("stimtrain: cannot write a")
    if room:
        assert load_run("a").result["status"] == "failed"
        assert command("resume=a") == 0
