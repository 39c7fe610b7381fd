"""A run's folder from someone else is data, and never a program."""

import shutil
import sys
from pathlib import Path

import hydra
import pytest
import yaml
from harness import DISH, GROW, command

from stimtrain import InputError, load_run
from stimtrain.configuration.keys import is_own_part
from stimtrain.configuration.overrides import to_run_config
from stimtrain.configuration.run_config import RunConfig
from stimtrain.report.command import main as report
from stimtrain.runs.migration import MOVED_PARTS
from stimtrain.runs.run_folder import RunFolder
from stimtrain.runs.user_state import STATE_VARIABLE

TESTS = Path(__file__).parents[1]
PLANTED = {"_target_": "planted.Part"}
WAYS_IN = [
    "resume=shared cycles=4",
    "after=shared",
    "-m resume=shared",
    "-m hydra.sweep.dir=. hydra.sweep.subdir=shared",
]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(STATE_VARIABLE, str(tmp_path / "state"))
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    Path("planted.py").write_text("open('imported', 'w').close()\n")


@pytest.fixture
def shared():
    """Made by the first release, of our own parts, with a copied file and an earlier run."""
    return shutil.copytree(TESTS / "fixtures/format_1/after", Path("shared"))


def edit(folder, changes, **top):
    stored = yaml.safe_load((folder / "config.yaml").read_text())
    for key, value in changes.items():
        section = stored["config"]
        *groups, name = key.split("/")
        for group in groups:
            section = section[group]
        section[name] = value
    (folder / "config.yaml").write_text(yaml.safe_dump(stored | top, sort_keys=False))


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize("arguments", WAYS_IN)
@pytest.mark.parametrize("place", ["shared", "shared/earlier_run"])
def test_outside_code_is_refused_before_it_is_imported(shared, place, arguments, capsys):
    edit(Path(place), {"task/physics": PLANTED, "trust": True})
    assert command(*arguments.split()) == (1 if "-m" in arguments else 2)
    message = capsys.readouterr().err
    assert "task.physics._target_=planted.Part" in message
    assert "trust=true" in message
    assert not Path("imported").exists()


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"tissue": PLANTED}, "planted.Part"),
        ({"true_rule": PLANTED}, "planted.Part"),
        ({"controller/optimizer": {"_target_": "torch.optim.Adam", "lr": PLANTED}}, "planted.Part"),
        ({"task": PLANTED, "task._target_": "stimtrain.tasks.ring.Ring"}, "planted.Part"),
        ({"task/_target_": "stimtrain.cli.os.system"}, "os.system"),
        ({"controller/optimizer": {"_target_": "torch.optim.optimizer.torch.load"}}, "torch.load"),
        ({"task/physics": {"_target_": "stimtrain.files.tasks.structure_from_file"}}, "task.physics"),
        ({"task/_target_": "planted.\x1b[2K"}, r"planted.\x1b[2K"),
        ({"task/file": "../private.csv"}, "read task.file=../private.csv"),
        ({"task/file": "../private.csv", "task.file": None}, "read task.file=../private.csv"),
        ({"task/file": ".."}, "read task.file=.."),
        ({"controller/file": "/private.csv"}, "read controller.file=/private.csv"),
        ({"after": None, "wiring": "/private.csv"}, "read wiring=/private.csv"),
    ],
)
def test_whatever_reaches_outside_is_named_and_the_folder_left_alone(shared, changes, named, capsys):
    edit(shared, changes)
    before = contents(shared)
    assert command("resume=shared") == 2
    assert named in capsys.readouterr().err
    assert contents(shared) == before
    assert not Path("imported").exists()


def test_an_earlier_run_is_not_fetched_from_elsewhere(shared, capsys):
    shutil.move(shared / "earlier_run", "private")
    edit(shared, {"after": "private"})
    assert command("resume=shared") == 2
    assert "read after=private" in capsys.readouterr().err
    assert not (shared / "earlier_run").exists()


def test_a_later_run_does_not_copy_the_file_that_an_inherited_path_names(shared):
    Path("private.csv").write_text("private")
    edit(shared, {"wiring": "private.csv"})
    assert command("after=shared", *GROW, "cycles=0", "hydra.run.dir=later") == 0
    assert b"private" not in contents(Path("later")).values()


def test_a_stored_interpolation_is_text_and_a_reference_needs_trust(shared):
    edit(shared, {"task/entry": "${oc.env:HOME}"})
    assert RunConfig.read(shared).readable_config()["task"]["entry"] == "${oc.env:HOME}"
    edit(shared, {}, references=["task.entry"])
    with pytest.raises(InputError, match=r"environment for task\.entry=\$\{oc\.env:HOME\}"):
        RunConfig.read(shared)


def test_our_own_parts_do_not_search_the_working_directory(shared):
    assert command("resume=shared") == 0
    assert "" not in sys.path


@pytest.mark.parametrize(
    "name",
    ["journal.bin", ".lock", "events.out.tfevents.1.stimtrain", "earlier_run/copied_inputs/task.file/x.csv"],
)
def test_a_link_is_refused_by_every_reader(shared, name, capsys):
    Path("private").write_text("private")
    (shared / name).symlink_to(Path("private").absolute())
    assert command("resume=shared", "cycles=4", "trust=true") == command("after=shared") == 2
    assert capsys.readouterr().err.count("is a link") == 2
    with pytest.raises(InputError, match="is a link"):
        load_run(shared)
    assert Path("private").read_text() == "private"


def test_a_report_is_not_written_through_a_link(shared):
    Path("private").write_text("private")
    Path("comparison").mkdir()
    Path("comparison/.results.csv.partial").symlink_to(Path("private").absolute())
    Path("failed").mkdir()
    Path("failed/run.json").touch()
    report(["failed", "--to", "comparison"])
    assert Path("private").read_text() == "private"


def test_own_code_resumes_for_its_user_alone_until_another_allows_it(monkeypatch, capsys):
    assert command(*GROW, *DISH, "cycles=1", "hydra.run.dir=first") == 0
    moved = Path(shutil.move("first", "moved"))
    assert command("resume=moved", "cycles=2") == 0

    monkeypatch.setenv(STATE_VARIABLE, "another_user")
    assert command("resume=moved", "cycles=3") == 2
    assert "tissue._target_=doubles.Dish" in capsys.readouterr().err
    assert command("resume=moved", "cycles=3", "trust=true") == 0
    assert command("resume=moved", "cycles=4") == 0
    assert len(load_run(moved).stimulation) == 4

    edit(moved, {"tissue/diary": "elsewhere"})  # the same class, but arguments that nobody allowed
    assert command("resume=moved", "cycles=5") == 2


@pytest.mark.parametrize(
    "parts",
    [
        "tissue=culture estimator=twin controller.optimizer._target_=torch.optim.SGD",
        "tissue=remote tissue.n_neurons=4 controller=random",
        "tissue=spiking tissue.plasticity=stdp controller=yoked controller.file=planted.py",
    ],
)
def test_later_parts_need_no_trust_from_another_user(parts, monkeypatch):
    with hydra.initialize_config_module("stimtrain.conf", version_base="1.3"):
        config = hydra.compose("config", parts.split(), return_hydra_config=True)
    written = to_run_config(config, config.hydra.runtime.choices, parts.split())
    written.write(RunFolder("run"))
    monkeypatch.setenv(STATE_VARIABLE, "another_user")
    assert RunConfig.read(Path("run")).settings() == written.settings()


def test_every_part_of_the_releases_and_torchs_optimisers_are_our_own():
    released = {
        "controller": "control.greedy.GreedyController control.lookahead.Lookahead"
        " control.paper.PaperController control.random.RandomController files.yoked.yoked_from_file",
        "electrodes": "tissue.electrodes.array tissue.electrodes.groups",
        "estimator": "estimation.paper.PaperEstimator estimation.tracking.TrackingEstimator"
        " estimation.twin.TwinEstimator",
        "rule": "model.rules.BCMRule model.rules.OjaRule",
        "task": "tasks.and_gate.AndGate tasks.digits.digits tasks.ring.Ring"
        " files.tasks.association_from_file files.tasks.structure_from_file"
        " files.labelled.classification_from_file",
        "tissue": "tissue.rate.RateTissue tissue.spiking.SpikingTissue tissue.spiking.spiking_tissue"
        " tissue.culture.Culture api.remote.RemoteRig",
    }
    for group, targets in released.items():
        for target in targets.split():
            name = f"stimtrain.{target}"
            assert is_own_part(f"{group}._target_", MOVED_PARTS.get(name, name)), target
    assert is_own_part("true_rule._target_", "stimtrain.model.rules.OjaRule")
    for target in ("torch.optim.SGD", "torch.optim.adamw.AdamW"):
        assert is_own_part("controller.optimizer._target_", target)
