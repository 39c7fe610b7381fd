"""The command line as people type it, and a plain account of what Hydra could not compose."""

import difflib
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from stimtrain.configuration.checks import value_problems
from stimtrain.configuration.keys import FILE_KEYS, key_of, leaves
from stimtrain.configuration.references import keep_references, resolved_values
from stimtrain.configuration.run_config import RunConfig
from stimtrain.errors import InputError, refuse

GROUPS = ("task", "rule", "true_rule", "controller", "estimator", "tissue", "electrodes")
SECTIONS = (*GROUPS, "stimulation", "noise", "clock", "limits", "connectome")
COUNTS = ("cycles", "n_neurons", "seed", "threads", "upkeep")
PATH_KEYS = (*FILE_KEYS, "resume", "after", "hydra.run.dir", "hydra.sweep.dir")
NAME_KEYS = ("task.entry", "task.label", "connectome.entry", "connectome.weight")
CELL_LIST_KEYS = ("connectome.inputs", "connectome.outputs", "connectome.inhibitory", "connectome.kinds")
NAME_LIST_KEYS = ("task.ignore", "task.classes", *CELL_LIST_KEYS)


def for_hydra(arguments: Sequence[str]) -> list[str]:
    """Put the flags first, as Hydra wants, and quote the paths and names that it would not read as typed."""
    sweeping = is_sweep(arguments)
    return [_as_typed(argument, sweeping) for argument in sorted(arguments, key=_is_override)]


def _as_typed(argument: str, sweeping: bool) -> str:
    """Hydra stumbles over accents and brackets, and takes 2024_01_05 and 1.10 for numbers."""
    key, _, value = argument.partition("=")
    is_list = key.lstrip("+") in NAME_LIST_KEYS
    if not (is_list or key.lstrip("+") in (*PATH_KEYS, *NAME_KEYS)):
        return argument
    # Quotes, escapes, interpolations and functions show that the value was written for Hydra.
    if re.search(r"""['"\\(]|\$\{""", value) and (override := _parsed(value)):
        is_one_name = override.is_sweep_override() and not (sweeping or is_list)
        return f"{key}={_quoted(value)}" if is_one_name else argument
    word = r"[^\s,\[\]]+(?:\s+[^\s,\[\]]+)*" if is_list else r"[^\s,][^,]*" if sweeping else r"(?s).+"
    return f"{key}={re.sub(word, lambda match: _word(match[0]), value)}"


def _word(text: str) -> str:
    override = _parsed(text)
    is_kept = override and not override.is_sweep_override() and str(override.value()) == text
    return text if is_kept or text.lower() in ("null", "false") else _quoted(text)


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _parsed(value: str) -> Override | None:
    try:
        return OverridesParser.create().parse_override(f"key={value}")
    except HydraException:
        return None


def _is_override(argument: str) -> bool:
    return argument.startswith("~") or ("=" in argument and not argument.startswith("-"))


def is_sweep(arguments: Sequence[str]) -> bool:
    return bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))


def to_run_config(config: DictConfig, choices: Mapping[str, Any], overrides: Sequence[str]) -> RunConfig:
    """Return Hydra's composed `config` as plain values. Its section `hydra`, if it has one, is left out."""
    config = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    values = resolved_values(config)
    removed = [key_of(override) for override in overrides if override.startswith("~")]
    refuse(
        [f"{key} cannot be removed" for key in removed if key.split(".")[0] not in ("hydra", *GROUPS)]
        + [
            f"{key} is a section: set its keys, as {key}.<key>=<value> (see --help)"
            for key in SECTIONS
            if not isinstance(values.get(key), dict)
        ]
    )
    for key in COUNTS:
        if isinstance(values[key], float) and values[key].is_integer():  # cycles=1e3
            values[key] = int(values[key])
    picked = {group: str(choices[group]) for group in (*GROUPS, "experiment") if group in choices}
    written: Any = OmegaConf.to_container(config)
    values, references = keep_references(written, values)
    return RunConfig(values, picked, list(overrides), references=references)


def diagnose(arguments: Sequence[str], error: Exception) -> str:
    """Hydra stops at the first bad override. This finds them all, and the bad values among the rest."""
    overrides = [argument for argument in arguments if _is_override(argument)]
    if is_sweep(arguments):
        return _plainly(error)
    folders = [after for flag, after in pairwise(arguments) if flag in ("-cd", "--config-dir")]
    good = [f"hydra.searchpath=['file://{Path(folder).absolute()}']" for folder in folders]
    problems: dict[str, str] = {}
    with hydra.initialize_config_module("stimtrain.conf", version_base="1.3"):
        try:
            config = hydra.compose("config", good, return_hydra_config=True)
        except HydraException:
            return _plainly(error)
        # Groups first, since they bring the keys that the others set.
        for override in sorted(overrides, key=lambda text: key_of(text) not in (*GROUPS, "experiment")):
            if key_of(override).split(".")[0] in problems:
                continue
            try:
                config = hydra.compose("config", [*good, override], return_hydra_config=True)
                good.append(override)
            except (HydraException, OmegaConfBaseException) as fault:
                problems[key_of(override)] = _plainly(fault, override, config)
    try:
        bad_values = value_problems(to_run_config(config, config.hydra.runtime.choices, good))
    except InputError as fault:
        bad_values = [str(fault)]
    return "\n".join([*problems.values(), *bad_values]) if problems else _plainly(error)


def _plainly(error: Exception, override: str = "", config: DictConfig | None = None) -> str:
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, option = error.missing_cfg_file.rpartition("/")
        return f"unknown {group} {option!r}: choose from {', '.join(error.options)}"
    if unknown := re.match(r"Could not override '(.*)'\.\s+To append", str(error)):
        values: Any = OmegaConf.to_container(config) if config else {}
        nearest = difflib.get_close_matches(unknown[1], dict(leaves(values)), 1, cutoff=0.75)
        hint = (
            f"did you mean {nearest[0]}?" if nearest else f"to add one of your own, write +{unknown[1]}=..."
        )
        return f"unknown key {unknown[1]}: {hint}"
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override!r}: write key=value, with odd characters as key=\"'value'\""
    if "Ambiguous value" in str(error):
        return f"{override} has several values: add -m for a sweep, or write a list as [a,b]"
    return " ".join(str(error).split("Config search path")[0].split())
