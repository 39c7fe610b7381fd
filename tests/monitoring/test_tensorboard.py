import shutil

import torch
from doubles import Drive
from harness import events, grow
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data

from stimtrain import Network, RateTissue, Structure, train


def rows(folder):
    """HParams makes one row of all the runs that have the same group name."""
    starts = [value for tag, _, value in events(folder) if tag == SESSION_START_INFO_TAG]
    return {parse_session_start_info_plugin_data(v.metadata.plugin_data.content).group_name for v in starts}


def test_jobs_of_different_sweeps_have_a_row_each_and_keep_it_when_resumed(tmp_path):
    first, second = (tmp_path / sweep / "task=grow/0" for sweep in ("monday", "tuesday"))
    grow(cycles=1, folder=first)
    grow(cycles=1, folder=second)
    grow(cycles=2, folder=second, resume=True)
    assert len(rows(first)) == len(rows(second)) == 1
    assert rows(first) != rows(second)


def test_an_open_tensorboard_shows_each_cycle_once_after_a_first_resume(tmp_path):
    folder, earlier = tmp_path / "run", tmp_path / "earlier"

    class Saving(Drive):
        def plan(self, *arguments):
            if self.calls == 2 and not earlier.exists():
                shutil.copytree(folder, earlier, ignore=shutil.ignore_patterns("events.*", ".lock"))
            return super().plan(*arguments)

    def shown():
        return [event.step for event in board.Reload().Tensors("cost/task")]

    options = {"cycles": 5, "stop_when_learned": False, "folder": folder}
    grow(controller=Saving(), **options)
    board = EventAccumulator(str(folder), size_guidance={"tensors": 0})
    assert shown() == [*range(6)]
    shutil.copytree(earlier, folder, dirs_exist_ok=True)  # as if killed after that checkpoint
    grow(controller=Saving(), resume=True, **options)
    assert len(list(folder.glob("events.*"))) == 2
    assert shown() == [*range(6)]


def test_weights_that_are_equal_but_for_rounding_have_a_histogram(tmp_path):
    task, mask = Structure(0.04 * torch.ones(2, 2).numpy()), torch.ones(2, 2, dtype=torch.float64)
    weights = 0.1 * mask + 1e-16 * torch.eye(2, dtype=torch.float64)
    tissue = RateTissue(Network(weights, mask, torch.ones(2)), task.physics.rule)
    train(task, tissue, cycles=0, folder=tmp_path, report=False)
    assert "weights/excitatory" in {tag for tag, _, _ in events(tmp_path)}
