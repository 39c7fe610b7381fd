"""What the user's own keys take from the environment may be secret, so only `${oc.env:NAME}` is stored.

Our own keys, such as `seed` and `task.file`, say what the run is. They are stored with their values.
"""

import os
import re
from collections.abc import Collection
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from stimtrain.configuration.keys import FILE_KEYS, Config, is_own_part, leaves, map_leaves, own_values
from stimtrain.errors import InputError, keep_secret

VARIABLE = re.compile(r"""oc\.env\s*:\s*['"]?(\w*)""")
REPEATABLE = re.compile(r"\$\{(?!now:|hydra:)")  # these two would differ when the run is resumed


def keep_references(written: Config, resolved: Config) -> tuple[Config, list[str]]:
    """Return `resolved` with the keys that may hold a secret as they were `written`, and those keys."""
    texts = {key: str(value) for key, value in leaves(written) if REPEATABLE.search(str(value))}
    texts = {key: text for key, text in texts.items() if not _is_own_key(key, resolved)}
    # One key may pass a secret on to another, so all are kept if any reads the environment.
    keys = list(texts) if any(map(VARIABLE.search, texts.values())) else []
    return _mixed(resolved, written, keys), keys


def resolve_references(config: Config, keys: Collection[str]) -> Config:
    """Return `config` with the references at `keys` resolved. All other text stays text."""
    if not keys:
        return config
    for name in VARIABLE.findall(str([value for key, value in leaves(config) if key in keys])):
        keep_secret(os.environ.get(name, ""), f"${{oc.env:{name}}}")
    live = OmegaConf.create(map_leaves(config, lambda key, value: value if key in keys else _text(value)))
    return _mixed(config, resolved_values(live), keys)


def resolved_values(config: DictConfig) -> Any:
    try:
        return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from error


def _is_own_key(key: str, config: Config) -> bool:
    """A key of the user's class is the user's, even if one of our parts has a key of that name."""
    if key in FILE_KEYS or key.endswith("._target_"):
        return True
    section = config.get(group := key.partition(".")[0])
    target = section.get("_target_") if isinstance(section, dict) else None
    return bool(own_values(key)) and (target is None or is_own_part(f"{group}._target_", target))


def _mixed(base: Config, other: Config, keys: Collection[str], prefix: str = "") -> Config:
    """Return `base`, with the values of `other` at `keys`."""
    mixed = dict(base)
    for name, value in base.items():
        if f"{prefix}{name}" in keys:
            mixed[name] = other[name]
        elif isinstance(value, dict) and isinstance(other[name], dict):
            mixed[name] = _mixed(value, other[name], keys, f"{prefix}{name}.")
    return mixed


def _text(value: Any) -> Any:
    """Escape whatever OmegaConf would take for an interpolation."""
    if isinstance(value, dict):
        return {key: _text(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_text(item) for item in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value
