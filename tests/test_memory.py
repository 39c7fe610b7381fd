import re

import pytest
from harness import command

from stimtrain import InputError, Noise, digits, memory, train


class Untouchable:
    n_neurons = 100

    def probe(self, stimulation):
        raise AssertionError("the tissue was touched")

    stimulate = probe


def test_the_command_refuses_a_network_that_cannot_fit_before_building_it(tmp_path, capsys):
    assert command("n_neurons=3000000", f"hydra.run.dir={tmp_path / 'run'}") == 2
    most = int(re.search(r"GB of memory.*at most (\d+) neurons", capsys.readouterr().err)[1])
    assert not memory.memory_problems(most)
    assert memory.memory_problems(most + 1)


@pytest.mark.parametrize(("room", "cause"), [(-1, "n_neurons=100"), (1, "3000 probes")])
def test_train_refuses_a_network_or_a_survey_that_cannot_fit(monkeypatch, room, cause):
    monkeypatch.setattr(memory, "memory_limit", lambda: memory.needed_bytes(100) + room)
    with pytest.raises(InputError, match=cause):
        train(digits(), Untouchable(), noise=Noise(recording=0.002))


@pytest.mark.parametrize(
    ("groups", "file"),
    [
        ("0::/job/step\n", "job/memory.max"),
        ("5:cpu:/\n4:memory:/job/step\n", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_an_enclosing_control_group_counts(monkeypatch, groups, file):
    files = {"/proc/self/cgroup": groups, f"/sys/fs/cgroup/{file}": "12345\n"}
    monkeypatch.setattr(memory.Path, "read_text", lambda path, encoding: files.get(path.as_posix(), "max"))
    assert memory.memory_limit() == 12345
