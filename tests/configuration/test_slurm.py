import os
import sys

import pytest

pytest.importorskip("submitit")
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the stand-in for squeue is a shell script")


def test_a_job_has_ended_only_when_the_queue_says_so_or_has_dropped_it(tmp_path, monkeypatch):
    from stimtrain.configuration.submitit_launcher import QueueWatcher

    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    watcher, jobs = QueueWatcher(), ["7_0", "7_1", "7_2", "8"]

    def ended(script):
        (tmp_path / "squeue").write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "squeue").chmod(0o755)
        watcher.update()
        return [job for job in jobs if watcher.is_done(job, mode="cache")]

    assert ended(r"printf 'A banner for all users\n7_0 CONFIGURING\n7_1 PENDING\n7_2 PENDING\n'") == []
    assert ended(r"printf '7_0 OUT_OF_MEMORY\n7_1 SUSPENDED\n7_2 RUNNING\n'") == ["7_0"]
    assert ended("exit 1") == ["7_0"]  # the controller does not answer
    assert ended(r"printf '7_2 COMPLETING\n'") == ["7_0", "7_1"]
    assert watcher.get_state("7_0", mode="cache") == "OUT_OF_MEMORY"
