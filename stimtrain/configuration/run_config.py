"""A run's configuration as plain values, kept in its folder with a copy of every file that it names."""

import gzip
import shutil
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import yaml

from stimtrain.configuration.keys import (
    FILE_KEYS,
    TISSUE_FILE_KEYS,
    Config,
    is_own_part,
    key_of,
    leaves,
    map_leaves,
    own_values,
    with_defaults,
)
from stimtrain.configuration.references import resolve_references
from stimtrain.errors import InputError, refuse
from stimtrain.rig.durable import rename, replacing
from stimtrain.runs.migration import FORMAT_VERSION, upgrade_config
from stimtrain.runs.run_folder import CHECKPOINT, COPIES, EARLIER, MAY_CHANGE, RunFolder, check_version
from stimtrain.runs.user_state import recall, remember

_DAMAGE = (OSError, UnicodeError, yaml.YAMLError, AttributeError, KeyError, TypeError, RuntimeError)
TRUSTED = "trusted"  # each content of a config.yaml that the user wrote or allowed, wherever it is moved
LARGEST_COPY = 2**30  # bytes; the readers refuse files long before this
LARGEST_PLAIN_TABLE = 10**7  # bytes; the copy of a larger one is gzipped


@dataclass(frozen=True)
class RunConfig:
    """What the command line asked for, which is all that it takes to build the run again.

    Attributes:
        values: Hydra's composed configuration, as nested dicts.
        choices: the option picked in each config group.
        home: the folder that it was read from, whose copies stand in for the files that it names.
        references: the keys whose values are still to be resolved, as `${oc.env:NAME}`.
    """

    values: Config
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
        run_config, needs = cls._read(folder, trust)
        if needs:
            raise InputError(
                f"{folder} is not known to be a run of yours, and going on with it would\n"
                + "".join(f"  {need}\n" for need in dict.fromkeys(needs))
                + "If you trust its config.yaml as you would a program, add trust=true to the command."
            )
        return run_config

    @classmethod
    def _read(cls, folder: Path, trust: bool) -> tuple["RunConfig", list[str]]:
        RunFolder(folder).refuse_links()
        if not (file := folder / "config.yaml").is_file():
            raise InputError(
                f"{folder} holds no run that the stimtrain command started: it has no {file.name}"
            )
        try:
            stored = yaml.safe_load(file.read_text(encoding="utf-8"))
            check_version(stored.get("format_version"), file)
            values, references = with_defaults(upgrade_config(stored)), list(stored.get("references", []))
            run_config = cls(values, stored["choices"], stored["overrides"], folder, references)
            needs = run_config._outside_needs(folder)
        except _DAMAGE as error:
            raise InputError(f"{file} is damaged: {error}") from error
        if needs and trust:
            remember(TRUSTED, _as_yaml(stored))
        if needs and (trust or recall(TRUSTED, _as_yaml(stored)) is not None):
            needs = []
        if (folder / EARLIER).exists():
            needs += cls._read(folder / EARLIER, trust)[1]
        return run_config, needs

    def write(self, folder: RunFolder) -> None:
        """Store the configuration, then whichever copies are missing."""
        stored = {"format_version": FORMAT_VERSION, "overrides": self.overrides, "choices": self.choices}
        stored |= {"references": self.references, "config": self._with_full_paths()}
        if self._outside_needs(folder.path):
            remember(TRUSTED, _as_yaml(stored))
        folder.write_bytes("config.yaml", _as_yaml(stored))
        for key, file in self._files_without_copy(folder.path).items():
            if (content := self._content_to_copy(file)) is not None:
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

    def lineage(self) -> list["RunConfig"]:
        """The runs that this one comes after, oldest first, and then this one."""
        if not self.values["after"]:
            return [self]
        folder = self.home / EARLIER if self.home else Path(self.values["after"])
        return [*RunConfig.read(folder, self.grants_trust).lineage(), self]

    def readable_config(self, section: str = "") -> Config:
        """What parts are built from: the stored copies stand in for files, and references are resolved.

        Given a `section`, only its references are, so that an earlier run's rig needs no key any more.
        """
        copies = {key: self.home / _copy_of(key, file) for key, file in self._files().items() if self.home}
        config = self._with({key: str(file) for key, file in copies.items() if file.is_file()})
        return resolve_references(config, [key for key in self.references if key.startswith(section)])

    def settings(self) -> Config:
        """By dotted keys, with each group's option under its name. Files are named by their full path."""
        built_in = {f"{group}._target_" for group in self.choices}
        return self.choices | {
            key: value
            for key, value in leaves(self._with_full_paths())
            if key not in ("resume", "trust", "report", "threads")
            and not (key in built_in and str(value).startswith("stimtrain."))
        }

    def continued(self, request: "RunConfig", keys: Iterable[str]) -> "RunConfig":
        """This stored configuration with the `keys` of `request`, which must not change what the run is."""
        stored, wanted, typed = self.settings(), request.settings(), (*self.overridden, *request.overridden)
        changes = {key: wanted.get(key) for key in keys if stored.get(key) != wanted.get(key)}
        refuse(
            [
                f"{self.home} holds a run with {key}={stored.get(key)}, not {value}; "
                f"only {', '.join(MAY_CHANGE)} may change"
                for key, value in changes.items()
                # A default that nobody typed differs only if it has changed since the run began.
                if key not in MAY_CHANGE and (key in typed or value not in (None, *own_values(key)))
            ]
        )
        return replace(self, values=self._with({key: changes[key] for key in MAY_CHANGE if key in changes}))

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
        named = [(key, value) for key, value in leaves(self.values) if key in FILE_KEYS and value is not None]
        return {key: Path(str(value)).expanduser() for key, value in named}

    def _files_without_copy(self, folder: Path) -> dict[str, Path]:
        """A run that comes after another never opens the tissue's files, which the first run has copied."""
        return {
            key: file
            for key, file in self._files().items()
            if not (self.values["after"] and key in TISSUE_FILE_KEYS)
            and not (folder / _copy_of(key, file)).is_file()
        }

    def _content_to_copy(self, file: Path) -> bytes | None:
        with suppress(OSError):  # the file's reader explains
            if file.is_file() and file.stat().st_size <= LARGEST_COPY:
                content = file.read_bytes()
                is_large = len(content) > LARGEST_PLAIN_TABLE and file.suffix in (".csv", ".tsv", ".txt")
                # Our readers know gzip by the content, but a user's class may not.
                is_ours = is_own_part("task._target_", self.values["task"].get("_target_"))
                return gzip.compress(content, 1) if is_large and is_ours else content
        return None

    def _with_full_paths(self) -> Config:
        return self._with({key: str(file.absolute()) for key, file in self._files().items()})

    def _with(self, changes: Config) -> Config:
        return map_leaves(self.values, changes.get)


def _as_yaml(stored: Config) -> bytes:
    return yaml.safe_dump(stored, sort_keys=False).encode()


def _copy_of(key: str, file: Path) -> str:
    return f"{COPIES}/{key}/{file.name}"


def _copy_run(source: Path, target: Path) -> None:
    """What it takes to rebuild the run's task and tissue, whole or not at all."""
    RunFolder(source).refuse_links()
    draft = target.with_name(f".{target.name}.partial")
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir()
    for name in ("config.yaml", "run.json", "task.npz", CHECKPOINT, COPIES, EARLIER):
        for file in filter(Path.is_file, [source / name, *(source / name).rglob("*")]):
            with file.open("rb") as original, replacing(draft / file.relative_to(source)) as stream:
                shutil.copyfileobj(original, stream)
    rename(draft, target)
