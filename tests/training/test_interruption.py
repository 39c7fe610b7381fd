import random
import signal
import time

import numpy as np
import pytest
from harness import DISH, GROW, assert_same_run, command, start, wait_for

import stimtrain
from stimtrain import load_run
from stimtrain.control.lookahead import Lookahead
from stimtrain.runs import writer as store

pytestmark = pytest.mark.slow

# Saving at every cycle makes it likely that a kill lands in the middle of a write.
ALWAYS_SAVING = "from stimtrain.runs import writer as c; c.CHECKPOINT_SECONDS = 0; c.LARGEST_SHARE = 1e9"
LONG = [*GROW, "controller.pause=0.004", "cycles=150", "stop_when_learned=false", "noise.recording=1e-5"]


def stop_at_random(arguments, folder, number, rng, prelude):
    known = set(folder.glob("events.*"))
    process = start(*arguments, cwd=folder.parent, prelude=prelude)
    wait_for(lambda: set(folder.glob("events.*")) - known and (folder / "checkpoint.pt").exists(), process)
    time.sleep(rng.uniform(0.02, 0.15))
    process.send_signal(number)
    output = process.communicate()[0]
    if number != signal.SIGKILL:
        assert process.returncode == 128 + number
        assert "resume=" in output
        assert "Traceback" not in output
    assert load_run(folder).result["status"] == "interrupted"


def test_a_simulation_stopped_at_random_moments_ends_as_if_it_never_was(tmp_path):
    rng, folder = random.Random(0), tmp_path / "stopped"
    arguments = [*LONG, f"hydra.run.dir={folder}"]
    for number, prelude in [
        (signal.SIGKILL, ALWAYS_SAVING),
        (signal.SIGINT, "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"),
        (signal.SIGKILL, "pass"),
        (signal.SIGTERM, ALWAYS_SAVING),
        (signal.SIGKILL, ALWAYS_SAVING),
    ]:
        stop_at_random(arguments, folder, number, rng, prelude)
        arguments = [f"resume={folder}"]
    assert command(f"resume={folder}", f"hydra.run.dir={tmp_path / 'unused'}") == 0
    assert command(*LONG, f"hydra.run.dir={tmp_path / 'whole'}") == 0
    assert_same_run(folder, tmp_path / "whole")


def test_living_tissue_killed_at_random_keeps_every_stimulus(tmp_path):
    folder, diary = tmp_path / "run", tmp_path / "diary"
    arguments = [*LONG, *DISH, f"+tissue.diary={diary}", f"hydra.run.dir={folder}"]
    stop_at_random(arguments, folder, signal.SIGKILL, random.Random(1), "pass")
    assert command(f"resume={folder}", f"hydra.run.dir={tmp_path / 'unused'}") == 0
    run, received = load_run(folder), np.fromfile(diary).reshape(-1, 6)
    assert len(run.stimulation) == 150
    # The kill may fall between writing a stimulus down and sending it.
    assert any(
        np.array_equal(kept, received)
        for kept in (run.stimulation, run.stimulation[~np.isnan(run.rates[:, 0])])
    )


@pytest.mark.parametrize(
    ("levels", "segments", "effort"), [(None, 40, "quick"), (3, 1, "quick"), (None, 4, "thorough")]
)
def test_the_default_parts_resume_exactly(tmp_path, monkeypatch, levels, segments, effort):
    class Unplugged(stimtrain.RateTissue):
        cycles_left = -1

        def stimulate(self, stimulation):
            self.cycles_left -= 1
            if self.cycles_left == 0:
                raise KeyboardInterrupt
            return super().stimulate(stimulation)

    def attempt(name, stop_at=-1):
        task = stimtrain.Structure(0.08 * np.eye(5, k=-1))
        tissue = Unplugged(task.naive_network(), task.physics.rule, mismatch=0.1)
        tissue.cycles_left = stop_at
        options = {"cycles": 12, "folder": tmp_path / name, "resume": True, "report": False}
        electrodes = stimtrain.Electrodes(5, task.physics.stimulation_range, levels=levels)
        controller = Lookahead(steps=30, review_steps=5, segments=segments)
        stimtrain.train(task, tissue, controller=controller, electrodes=electrodes, effort=effort, **options)

    monkeypatch.setattr(store, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(store, "LARGEST_SHARE", 1e9)
    attempt("whole")
    for stop_at in (2, 5):
        with pytest.raises(KeyboardInterrupt):
            attempt("stopped", stop_at)
    attempt("stopped")
    assert_same_run(tmp_path / "whole", tmp_path / "stopped")
