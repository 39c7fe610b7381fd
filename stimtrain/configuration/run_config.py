"""A run's configuration as plain values, kept in its folder with a copy of every file that it names."""

import copy
import shutil
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import yaml

from stimtrain.configuration.keys import FILE_KEYS, TISSUE_FILE_KEYS, leaves, with_later_keys
from stimtrain.configuration.references import resolve_references
from stimtrain.configuration.trust import is_own_part, is_vouched_for, vouch_for
from stimtrain.errors import InputError, refuse
from stimtrain.rig.durable import rename, replacing
from stimtrain.runs.run_folder import (
    CHECKPOINT,
    COPIES,
    EARLIER,
    FORMAT_VERSION,
    MAY_CHANGE,
    RunFolder,
    check_version,
)

_FORMER_DEFAULTS = [("tissue.window", 2.0), ("tissue.settling", 1.5)]  # null now stands for them
_DAMAGE = (OSError, UnicodeError, yaml.YAMLError, AttributeError, KeyError, TypeError, RuntimeError)
LARGEST_COPY = 2**30  # bytes; the readers refuse files long before this


@dataclass(frozen=True)
class RunConfig:
    """What the command line asked for, which is all that it takes to build the run again.

    Attributes:
        values: Hydra's composed configuration, as nested dicts.
        choices: the option picked in each config group.
        home: the folder that it was read from, whose copies stand in for the files that it names.
        references: the keys whose values are still to be resolved, as `${oc.env:NAME}`.
    """

    values: dict[str, Any]
    choices: dict[str, str]
    overrides: list[str] = field(default_factory=list)
    home: Path | None = None
    references: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, folder: Path, trust: bool = False) -> "RunConfig":
        """Read a run's configuration. Every stored one comes in this way.

        Raises:
            InputError: it, or that of a run that it comes after, reaches beyond our parts and its folder,
                and the user neither wrote nor allowed it. `trust` allows it, from now on.
        """
        run_config, unallowed = cls._read(folder, trust)
        if unallowed:
            raise InputError(
                "\n".join(
                    [
                        f"{folder} is not known to be a run of yours, and going on with it would",
                        *(f"  {need}" for need in dict.fromkeys(unallowed)),
                        "If you trust its config.yaml as you would a program, add trust=true to the command.",
                    ]
                )
            )
        return run_config

    @classmethod
    def _read(cls, folder: Path, trust: bool) -> tuple["RunConfig", list[str]]:
        RunFolder(folder).refuse_links()
        file = folder / "config.yaml"
        if not file.is_file():
            raise InputError(
                f"{folder} holds no run that the stimtrain command started: it has no config.yaml"
            )
        try:
            stored = yaml.safe_load(file.read_text(encoding="utf-8"))
            check_version(stored.get("format_version"), file)
            removed = [key_of(override) for override in stored["overrides"] if override.startswith("~")]
            values = with_later_keys(stored["config"], stored["choices"], removed)
            references = list(stored.get("references", []))
            run_config = cls(values, stored["choices"], stored["overrides"], folder, references)
            needs = run_config._outside_needs(folder)
        except _DAMAGE as error:
            raise InputError(f"{file} is damaged: {error}") from error
        if needs and trust:
            vouch_for(stored)
        if needs and (trust or is_vouched_for(stored)):
            needs = []
        if (folder / EARLIER).exists():
            needs += cls._read(folder / EARLIER, trust)[1]
        return run_config, needs

    def write(self, folder: RunFolder) -> None:
        """Store the configuration, then whichever copies are missing."""
        config = self._with_files({key: file.absolute() for key, file in self._files().items()})
        stored = {"format_version": FORMAT_VERSION, "overrides": self.overrides, "choices": self.choices}
        stored |= {"references": self.references, "config": config}
        if self._outside_needs(folder.path):
            vouch_for(stored)
        folder.write_bytes("config.yaml", yaml.safe_dump(stored, sort_keys=False).encode())
        for key, file in self._files_without_copy(folder.path).items():
            try:
                if not file.is_file() or file.stat().st_size > LARGEST_COPY:
                    continue
                content = file.read_bytes()
            except OSError:  # the file's reader explains
                continue
            folder.write_bytes(_copy_of(key, file), content)
        if self.values["after"] and not (folder.path / EARLIER).exists():
            _copy_run(Path(self.values["after"]), folder.path / EARLIER)

    @property
    def is_external(self) -> bool:
        return self.choices["tissue"] in ("external", "remote")

    @property
    def grants_trust(self) -> bool:
        """Only the command line can. What a stored configuration says of itself counts for nothing."""
        return self.home is None and self.values["trust"] is True

    @property
    def overridden(self) -> list[str]:
        """The keys and groups that the command line set."""
        return [key_of(override) for override in self.overrides]

    def earlier(self) -> "RunConfig | None":
        """The run that this one comes after."""
        if not self.values["after"]:
            return None
        folder = self.home / EARLIER if self.home else Path(self.values["after"])
        return RunConfig.read(folder, self.grants_trust)

    def readable_config(self, section: str = "") -> dict[str, Any]:
        """What parts are built from: the stored copies stand in for files, and references are resolved.

        Given a `section`, only its references are, so that an earlier run's rig needs no key any more.
        """
        files = self._files().items() if self.home else ()
        copies = {key: Path(self.home or "", _copy_of(key, file)) for key, file in files}
        config = self._with_files({key: file for key, file in copies.items() if file.is_file()})
        return resolve_references(config, [key for key in self.references if key.startswith(section)])

    def settings(self) -> dict[str, Any]:
        """By dotted keys, with each group's option under its name. Files are named by their full path."""
        config = self._with_files({key: file.absolute() for key, file in self._files().items()})
        built_in = {f"{group}._target_" for group in self.choices}
        return self.choices | {
            key: value
            for key, value in leaves(config)
            if key not in ("resume", "trust", "report", "threads")
            and not (key in built_in and str(value).startswith("stimtrain."))
        }

    def continued(self, request: "RunConfig", keys: list[str]) -> "RunConfig":
        """This stored configuration with the `keys` of `request`, which must not change what the run is."""
        stored, wanted = self.settings(), request.settings()
        for key, former in _FORMER_DEFAULTS:
            if stored.get(key) == former and wanted.get(key) is None and key not in self.overridden:
                stored[key] = None
        refuse(
            [
                f"{self.home} holds a run with {key}={stored.get(key)}, not {wanted.get(key)}; "
                "only cycles, minutes and device may change"
                for key in keys
                if key not in MAY_CHANGE and stored.get(key) != wanted.get(key)
            ]
        )
        return replace(self, values=self.values | {k: request.values[k] for k in MAY_CHANGE if k in keys})

    def _outside_needs(self, folder: Path) -> list[str]:
        """Return all that building this run from `folder` takes beyond our own parts and that folder."""
        values = list(leaves(self.values))
        needs = [
            f"run the code of {key}={value}"
            for key, value in values
            if key.endswith("._target_") and not is_own_part(key, value)
        ]
        needs += [f"read your environment for {key}={dict(values).get(key)}" for key in self.references]
        needs += [f"read {key}={file}" for key, file in self._files_without_copy(folder).items()]
        if self.choices["tissue"] == "remote" and (host := self.values["tissue"].get("host")) != "127.0.0.1":
            needs.append(f"listen at tissue.host={host}")
        if self.values["after"] and not (folder / EARLIER).exists():
            needs.append(f"read after={self.values['after']}")
        return [need if need.isprintable() else ascii(need) for need in needs]

    def _files(self) -> dict[str, Path]:
        files = {}
        for key in FILE_KEYS:
            group, _, name = key.rpartition(".")
            if (value := (self.values[group] if group else self.values).get(name)) is not None:
                files[key] = Path(str(value)).expanduser()
        return files

    def _files_without_copy(self, folder: Path) -> dict[str, Path]:
        """A run that comes after another never opens the tissue's files, which the first run has copied."""
        return {
            key: file
            for key, file in self._files().items()
            if not (self.values["after"] and key in TISSUE_FILE_KEYS)
            and not (folder / _copy_of(key, file)).is_file()
        }

    def _with_files(self, files: dict[str, Path]) -> dict[str, Any]:
        config = copy.deepcopy(self.values)
        for key, file in files.items():
            group, _, name = key.rpartition(".")
            (config[group] if group else config)[name] = str(file)
        return config


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def _copy_of(key: str, file: Path) -> str:
    return f"{COPIES}/{key}/{file.name}"


def _copy_run(source: Path, target: Path) -> None:
    """What it takes to rebuild the run's task and tissue, whole or not at all."""
    RunFolder(source).refuse_links()
    draft = target.with_name(f".{target.name}.partial")
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir()
    for name in ("config.yaml", CHECKPOINT, COPIES, EARLIER):
        for file in filter(Path.is_file, [source / name, *(source / name).rglob("*")]):
            with file.open("rb") as original, replacing(draft / file.relative_to(source)) as stream:
                shutil.copyfileobj(original, stream)
    rename(draft, target)
