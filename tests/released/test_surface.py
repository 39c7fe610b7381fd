"""Every name, argument and configuration key of the releases so far is still there."""

import inspect
import json
from pathlib import Path

import pytest
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf
from surface import arguments, find, flat

import stimtrain

RELEASED = json.loads((Path(__file__).parent / "surface.json").read_text())
INSTANCES = {
    "stimtrain.tasks.base.Task": stimtrain.digits,
    "stimtrain.Association": stimtrain.digits,
    "stimtrain.Ring": stimtrain.Ring,
    "stimtrain.Electrodes": lambda: stimtrain.Electrodes(4, (-0.2, 0.2)),
}


def assert_takes(function, released):
    """Calls that worked still bind: by name, by position, and with the optional arguments left out."""
    names = [argument.strip("*=") for argument in released]
    signature = inspect.signature(function)
    own = {"self": None} if "self" in signature.parameters else {}
    signature.bind(**own, **dict.fromkeys(names))
    signature.bind(**own, **{name.strip("*"): None for name in released if not name.endswith("=")})
    positional = [name for name, argument in zip(names, released, strict=True) if argument[0] != "*"]
    assert [argument.rstrip("=") for argument in arguments(function)[: len(positional)]] == positional


def test_the_package_exports_what_it_did():
    assert set(RELEASED["all"]) <= set(stimtrain.__all__)


@pytest.mark.parametrize("path", RELEASED["objects"])
def test_an_object_keeps_its_path_members_and_arguments(path):
    if "spiking" in path:
        pytest.importorskip("brian2")
    found = find(path)
    for name, released in RELEASED["objects"][path].items():
        if released is not None:
            assert_takes(getattr(found, name) if name else found, released)
        elif name and not (hasattr(found, name) or name in getattr(found, "__dataclass_fields__", ())):
            assert path in INSTANCES and hasattr(INSTANCES[path](), name), f"{path} has lost {name}"


@pytest.mark.parametrize("file", RELEASED["conf"])
def test_a_choice_keeps_its_keys(file):
    group, _, choice = file.rpartition("/")
    override = f"{'+' * (group == 'experiment')}{group}={choice}"
    with initialize_config_module("stimtrain.conf", version_base="1.3"):
        config = OmegaConf.to_container(compose("config", [override] if group else []))
    section = config if group in ("", "experiment") else config[group]
    assert set(RELEASED["conf"][file]) <= set(dict(flat(section)))
