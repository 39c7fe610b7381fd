"""Dotted keys into nested configurations, and those that our own conf/ defines."""

import copy
import functools
import posixpath
from collections.abc import Callable, Collection, Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml

TISSUE_FILE_KEYS = ("wiring", "weights", "connectome.labels")
FILE_KEYS = ("task.file", "task.test_file", "controller.file", "electrodes.file", *TISSUE_FILE_KEYS)


def leaves(config: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield every value that is not a section, with its key. Keys that hold dots may come twice."""
    for key, value in config.items():
        if isinstance(value, dict):
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def map_leaves(config: dict[str, Any], change: Callable[[str, Any], Any], prefix: str = "") -> dict[str, Any]:
    """Return a copy that has `change(key, value)` in place of every value that is not a section."""
    return {
        key: map_leaves(value, change, f"{prefix}{key}.")
        if isinstance(value, dict)
        else change(f"{prefix}{key}", value)
        for key, value in config.items()
    }


def own_values(key: str) -> list[Any]:
    """Return the values that the options in conf/ give to `key`. The true rule has the rule's options."""
    group, dot, rest = key.partition(".")
    return _defined().get(f"rule{dot}{rest}" if group == "true_rule" else key, [])


def is_defined(key: str) -> bool:
    """Whether conf/ has this key, or a section or a group of this name."""
    return any(f"{own}.".startswith(f"{key}.") for own in _defined())


def with_later_keys(
    config: dict[str, Any], choices: dict[str, str], removed: Collection[str] = ()
) -> dict[str, Any]:
    """Return a stored `config` with the keys that conf/ has gained since, but for those that were `removed`.

    They take their defaults, so a new key's default must do what runs did before it.
    """
    defaults = {key: value for key, value in _option("config").items() if key != "hydra"}
    defaults |= {group: _option(f"{group}/{name}") for group, name in choices.items() if group in config}
    return _filled(config, defaults, removed)


def _filled(
    config: dict[str, Any], defaults: dict[str, Any], removed: Collection[str], prefix: str = ""
) -> dict[str, Any]:
    filled = dict(config)
    for name, default in defaults.items():
        if name not in config:
            if f"{prefix}{name}" not in removed and name != "_target_" and "${" not in str(default):
                filled[name] = copy.deepcopy(default)
        elif isinstance(default, dict) and isinstance(config[name], dict):
            filled[name] = _filled(config[name], default, removed, f"{prefix}{name}.")
    return filled


def _option(name: str) -> dict[str, Any]:
    """Return the keys of conf/`name`.yaml, with those of the options that it extends; none if not ours."""
    own = dict(_files().get(name, {}))
    inherited: dict[str, Any] = {}
    for base in own.pop("defaults", ()):
        if isinstance(base, str):
            inherited |= _option(posixpath.join(posixpath.dirname(name), base.partition("@")[0]).lstrip("/"))
    return inherited | own


@functools.cache
def _files() -> dict[str, dict[str, Any]]:
    conf = Path(str(files("stimtrain.conf") / "config.yaml")).parent
    return {
        file.relative_to(conf).with_suffix("").as_posix(): yaml.safe_load(file.read_bytes()) or {}
        for file in conf.rglob("*.yaml")
    }


@functools.cache
def _defined() -> dict[str, list[Any]]:
    defined: dict[str, list[Any]] = {}
    for name, content in _files().items():
        for key, value in leaves(content, "".join(f"{group}." for group in name.split("/")[:-1])):
            defined.setdefault(key, []).append(value)
    return defined
