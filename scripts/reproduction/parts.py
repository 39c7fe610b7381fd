"""A part of the paper is a preset of conf/experiment/, spelled out as runs with folders of their own."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from itertools import product
from pathlib import Path

import hydra
import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from stimtrain.configuration.job import Job
from stimtrain.configuration.overrides import diagnose, to_run_config
from stimtrain.errors import InputError
from stimtrain.runs.run_folder import read_file

_PRESETS = files("stimtrain.conf") / "experiment"
_NOT_IN_NAMES = ("seed", "report", "threads")  # so that more seeds join the runs that are there
LONGEST_NAME = 100


@dataclass(frozen=True)
class Run:
    """`setting` is what sets the run apart within its part, but for the seed."""

    folder: Path
    setting: str
    overrides: tuple[str, ...]

    @property
    def is_done(self) -> bool:
        return read_file(self.folder / "result.json").get("status") == "finished"

    def finish(self) -> None:
        """Start the run, or go on from its checkpoint."""
        try:
            with hydra.initialize_config_module("stimtrain.conf", version_base="1.3"):
                config = hydra.compose("config", list(self.overrides), return_hydra_config=True)
        except (HydraException, OmegaConfBaseException) as error:
            raise InputError(diagnose(self.overrides, error)) from error
        own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
        Job(
            to_run_config(own, config.hydra.runtime.choices, self.overrides), self.folder, in_sweep=True
        ).run()


def part_names() -> list[str]:
    return sorted(
        file.name.removesuffix(".yaml") for file in _PRESETS.iterdir() if file.name.endswith(".yaml")
    )


def part_folder(root: Path, part: str, overrides: Sequence[str]) -> Path:
    """Runs with other overrides go elsewhere, so that none is ever taken for done by mistake."""
    naming = sorted(text for text in overrides if text.partition("=")[0] not in _NOT_IN_NAMES)
    return root / _slug(",".join([part, *naming]))


def last_of_each(*overrides: str) -> list[str]:
    return list({text.partition("=")[0]: text for text in overrides}.values())


def runs_of(root: Path, part: str, overrides: Sequence[str]) -> list[Run]:
    """The preset's sweep, in which `overrides` replace or add to the swept values."""
    preset = yaml.safe_load((_PRESETS / f"{part}.yaml").read_text(encoding="utf-8"))
    swept = preset.get("hydra", {}).get("sweeper", {}).get("params", {})
    axes = dict(map(_axis, ["seed=0", *(f"{key}={values}" for key, values in swept.items()), *overrides]))
    seeds, runs = axes.pop("seed"), []
    for choice in product(*axes.values()):
        setting = ",".join(text for text, axis in zip(choice, axes.values(), strict=True) if len(axis) > 1)
        for seed in seeds:
            folder = part_folder(root, part, overrides) / _slug(f"{setting},{seed}")
            runs.append(Run(folder, setting, (f"+experiment={part}", *choice, seed)))
    return list({run.folder: run for run in runs}.values())  # a setting that is listed twice runs once


def _axis(text: str) -> tuple[str, list[str]]:
    """The key of an override, and one override for each of its values."""
    try:
        override = OverridesParser.create().parse_override(text)
        if not override.is_sweep_override():
            return override.key_or_group, [text]
        values = list(override.sweep_string_iterator())
    except HydraException as error:
        raise InputError(f"cannot read {text!r}: write key=value, or key=a,b for several values") from error
    if not values:
        raise InputError(f"{text} has no values")
    return override.key_or_group, [f"{override.get_key_element()}={value}" for value in values]


def _slug(text: str) -> str:
    slug = re.sub(r"[^\w.-]+", "_", text).strip("_")
    if len(slug) <= LONGEST_NAME:
        return slug
    return f"{slug[: LONGEST_NAME - 9]}_{hashlib.sha256(text.encode()).hexdigest()[:8]}"
