import csv
import os
import signal
from pathlib import Path

import pytest
from harness import GROW, assert_same_run, command, start, wait_for

from stimtrain import load_run

pytestmark = pytest.mark.slow


def test_failing_jobs_leave_their_traceback_and_the_others_finish(tmp_path):
    values = ["controller.fail_at=null,2", "cycles=-1,30", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    process = start("-m", *GROW, *values, "hydra.sweep.dir=sweep", cwd=tmp_path)
    output = process.communicate()[0]
    assert process.returncode == 1
    assert "1 learned, 0 not learned, 3 unfinished" in output
    assert "a bug in the controller" in (tmp_path / "sweep/3/error.txt").read_text()
    with (tmp_path / "sweep/results.csv").open(encoding="utf-8-sig") as table:
        assert [row["status"] for row in csv.DictReader(table)] == ["failed", "finished", "failed", "failed"]
    assert (tmp_path / "sweep/report.html").exists()


def test_a_repeated_sweep_leaves_finished_and_foreign_runs_alone(tmp_path):
    sweep = ["-m", *GROW, "cycles=2", f"hydra.sweep.dir={tmp_path}"]
    assert command(*sweep, "seed=0,1") == 0
    before = [(tmp_path / job / "result.json").read_text() for job in "01"]
    assert command(*sweep, "seed=0,5") == 1
    assert [(tmp_path / job / "result.json").read_text() for job in "01"] == before
    assert "seed=1, not 5" in (tmp_path / "1/refused.txt").read_text()


def test_a_preempted_job_resumes_from_its_checkpoint(tmp_path):
    pytest.importorskip("submitit")
    job = [*GROW, "controller.pause=0.02", "cycles=60", "stop_when_learned=false"]
    # Each job writes down its process id, for the test to play the scheduler.
    noting = ["controller._target_=doubles.Announcing", "hydra/launcher=submitit_local"]
    process = start("-m", *job, *noting, "hydra.sweep.dir=sweep", cwd=tmp_path)
    wait_for(lambda: (tmp_path / "pid").exists() and (tmp_path / "pid").read_text(), process)
    os.kill(int((tmp_path / "pid").read_text()), signal.SIGUSR2)
    output = process.communicate()[0]
    assert process.returncode == 0, output
    assert "Resuming" in "".join(log.read_text() for log in Path(tmp_path).rglob("*_log.err"))
    assert len(list(tmp_path.glob("sweep/0/events.*"))) == 2
    assert command(*job, f"hydra.run.dir={tmp_path / 'whole'}") == 0
    assert_same_run(tmp_path / "sweep/0", tmp_path / "whole")
    assert load_run(tmp_path / "whole").result["cycles"] == 60


def test_the_slurm_preset_composes(capsys):
    pytest.importorskip("submitit")
    assert command("hydra/launcher=slurm", "--cfg", "hydra", "-p", "hydra.launcher") == 0
    launcher = capsys.readouterr().out
    assert "SlurmLauncher" in launcher
    assert "max_num_timeout: 20" in launcher
