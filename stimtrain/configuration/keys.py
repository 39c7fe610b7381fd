"""Dotted keys into nested configurations, and the keys and classes that our own conf/ names."""

import functools
from collections.abc import Callable, Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml

Config = dict[str, Any]

TISSUE_FILE_KEYS = ("wiring", "weights", "connectome.labels")
FILE_KEYS = ("task.file", "task.test_file", "controller.file", "electrodes.file", *TISSUE_FILE_KEYS)
MAIN_FILE = Path(str(files("stimtrain.conf") / "config.yaml"))


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def leaves(config: Config, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield every value that is not a section, with its key. Keys that hold dots may come twice."""
    for key, value in config.items():
        if isinstance(value, dict):
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def map_leaves(config: Config, change: Callable[[str, Any], Any], prefix: str = "") -> Config:
    """Return a copy that has `change(key, value)` in place of every value that is not a section."""
    return {
        key: map_leaves(value, change, f"{prefix}{key}.")
        if isinstance(value, dict)
        else change(f"{prefix}{key}", value)
        for key, value in config.items()
    }


def with_defaults(config: Config) -> Config:
    """Return `config` with each key of conf/config.yaml that it lacks. A part has defaults of its own."""
    defaults = yaml.safe_load(MAIN_FILE.read_bytes())
    return config | {
        key: default | config.get(key, {}) if isinstance(default, dict) else config.get(key, default)
        for key, default in defaults.items()
        if key not in ("defaults", "hydra")
    }


def own_values(key: str) -> list[Any]:
    """Return the values that the options in conf/ give to `key`. The true rule has the rule's options."""
    return _defined().get(key.removeprefix("true_") if key.startswith("true_rule.") else key, [])


def is_own_part(key: str, target: Any) -> bool:
    """Whether conf/ names `target` at this very key, or it is one of torch's optimisers.

    The key matters: anywhere else, a part that reads a file would be given a path that nobody checked.
    """
    if not str(target).startswith("torch.optim."):
        return target in own_values(key)
    from torch import optim

    kind = vars(optim).get(name := target.rpartition(".")[2])
    is_optimizer = isinstance(kind, type) and issubclass(kind, optim.Optimizer)
    return is_optimizer and target in (f"torch.optim.{name}", f"{kind.__module__}.{name}")


@functools.cache
def _defined() -> dict[str, list[Any]]:
    defined: dict[str, list[Any]] = {}
    for file in MAIN_FILE.parent.rglob("*.yaml"):
        prefix = "".join(f"{group}." for group in file.relative_to(MAIN_FILE.parent).parent.parts)
        for key, value in leaves(yaml.safe_load(file.read_bytes()) or {}, prefix):
            defined.setdefault(key, []).append(value)
    return defined
