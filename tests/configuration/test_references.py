"""Secrets reach the user's class, and no file."""

from pathlib import Path

import pytest
from harness import GROW, command

from stimtrain import load_run
from stimtrain.configuration.references import keep_references
from stimtrain.files.export.command import main as export

RIG = [*GROW, "tissue=external", "tissue._target_=doubles.LockedDish"]
KEY = "+tissue.key=Bearer ${oc.env:RIG_KEY}"


@pytest.fixture(autouse=True)
def with_key(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RIG_KEY", "hunter2")


def files_with(secret):
    return [file for file in Path().rglob("*") if file.is_file() and secret.encode() in file.read_bytes()]


@pytest.mark.slow
def test_a_secret_is_in_no_file():
    pytest.importorskip("pynwb")
    assert command(*RIG, KEY, "cycles=1", "report=true", "hydra.run.dir=a") == 0
    export(["a", "--to", "a.nwb"])
    assert files_with("hunter") == []
    holders = {file.name.split(".out.")[0] for file in files_with("${oc.env:RIG_KEY}")}
    assert holders >= {"config.yaml", "run.json", "events", "report.html", "a.nwb"}


@pytest.mark.parametrize("key", [[KEY], ["+login=${oc.env:RIG_KEY}", "+tissue.key=Bearer ${login}"]])
def test_resuming_takes_the_secret_from_the_environment_again(key, monkeypatch, capsys):
    text = r"+tissue.note='\\\${costs} \${oc.env:HOME}'"
    assert command(*RIG, *key, text, "cycles=1", "hydra.run.dir=a") == 0
    monkeypatch.delenv("RIG_KEY")
    assert command("resume=a", "cycles=2") == 2
    assert "RIG_KEY" in capsys.readouterr().err
    monkeypatch.setenv("RIG_KEY", "hunter3")
    assert command("resume=a", "cycles=2") == 0
    assert len(load_run("a").stimulation) == 2
    assert files_with("hunter") == []


def test_a_later_run_inherits_the_reference():
    assert command(*RIG, KEY, "cycles=1", "hydra.run.dir=a") == 0
    assert command(*GROW, "after=a", "cycles=1", "hydra.run.dir=b") == 0
    assert load_run("b").settings["tissue.key"] == "Bearer ${oc.env:RIG_KEY}"
    assert files_with("hunter") == []


def test_an_error_that_quotes_a_secret_is_stored_and_shown_without_it(capsys):
    assert command(*RIG, KEY, "+tissue.fault=raise", "hydra.run.dir=a") == 1
    assert "rejected Bearer ${oc.env:RIG_KEY}" in load_run("a").result["error"]
    assert "hunter" not in capsys.readouterr().err
    assert files_with("hunter") == []


@pytest.mark.parametrize(
    ("rig", "kept"), [("lab.Rig", ["tissue.host"]), ("stimtrain.api.remote.RemoteRig", [])]
)
def test_a_key_is_the_users_if_the_class_is_whatever_its_name(rig, kept):
    written, resolved = ({"tissue": {"_target_": rig, "host": host}} for host in ("${oc.env:HOST}", "pc"))
    assert keep_references(written, resolved) == (written if kept else resolved, kept)


def test_our_own_keys_are_stored_with_their_values(monkeypatch):
    monkeypatch.setenv("SEED", "7")
    assert command(*GROW, "seed='${oc.decode:${oc.env:SEED}}'", "cycles=1", "hydra.run.dir=a") == 0
    monkeypatch.delenv("SEED")
    assert command("resume=a", "cycles=2") == 0
    assert load_run("a").settings["seed"] == 7
