"""The jobs of a sweep, however they ended: where they are, how they differ, and results.csv."""

import csv
import io
import os
import re
import threading
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from stimtrain.errors import InputError
from stimtrain.files.tables.cells import as_text
from stimtrain.report.run.verdict import outcome
from stimtrain.report.sweep.digest import Digest
from stimtrain.report.tasks.ring import has_attractor
from stimtrain.runs.stored_run import load_run

HYDRA_OVERRIDES = Path(".hydra", "overrides.yaml")
CSV_START = "run,outcome,"
MOST_RUNS_IN_MEMORY = 4
_LOADING = threading.Lock()  # NumPy parses headers with `ast`, which is not thread-safe in Python 3.11
_NOT_SETTINGS = ("hydra", "resume", "trust", "report")
_RESULTS = (
    *("status", "success", "judged_on", "cycles", "learned_at", "separated_at", "learned_lost_at"),
    *(
        "separated_lost_at",
        "wall_seconds",
        "separated_seconds",
        "tissue_seconds",
        "tissue_minutes",
        "first_probes",
        "lasts_at_rest_minutes",
        "lasts_in_use_minutes",
        "probes_per_cycle",
    ),
)


@dataclass
class Job:
    """Attributes:
    settings: the stored ones, with the overrides that have no setting of their own, such as a preset.
    overridden: the keys that were given on the command line.
    digest: None if the job stopped before it measured anything.
    """

    folder: Path
    name: str
    result: dict[str, Any]
    settings: dict[str, Any] = field(default_factory=dict)
    overridden: Sequence[str] = ()
    digest: Digest | None = None

    @property
    def outcome(self) -> str:
        return outcome(self.result)

    @property
    def metrics(self) -> dict[str, Any]:
        return self.result.get("metrics") or {}

    @property
    def attractor(self) -> bool | None:
        return has_attractor(self.metrics)

    @property
    def cycles_needed(self) -> int | None:
        """Until it was learned, without the upkeep; or else until it ended."""
        learned_at = self.result.get("learned_at") if self.outcome == "learned" else None
        return self.result.get("cycles") if learned_at is None else learned_at

    def shown(self, key: str) -> str:
        value = self.settings.get(key, "")
        return f"{value:.12g}" if isinstance(value, float) else str(value)


def is_job(folder: Path) -> bool:
    return any((folder / mark).is_file() for mark in ("result.json", "run.json", HYDRA_OVERRIDES))


def find_jobs(folder: Path) -> list[Path]:
    """`folder` if it is a job, or else the jobs below it, with 2 before 10."""
    if is_job(folder):
        return [folder]
    children = [child for child in folder.iterdir() if child.is_dir() and not child.name.startswith(".")]
    children.sort(key=lambda child: re.sub(r"\d+", lambda digits: digits[0].zfill(20), child.name))
    return [job for child in children if is_job(child) or not child.is_symlink() for job in find_jobs(child)]


def read_jobs(folders: Iterable[Path]) -> list[Job]:
    unique = list(dict.fromkeys(folder.resolve() for folder in folders))
    if not unique:
        raise InputError("there are no runs to compare")
    parent = common_parent(unique)
    names = [folder.relative_to(parent).as_posix() for folder in unique]
    pool = ThreadPoolExecutor(min(MOST_RUNS_IN_MEMORY, os.cpu_count() or 1))  # replays release the GIL
    try:
        return list(pool.map(_read_job, unique, names))
    finally:
        pool.shutdown(cancel_futures=True)


def common_parent(folders: Iterable[Path]) -> Path:
    return Path(os.path.commonpath([folder.resolve().parent for folder in folders]))


def differing_settings(jobs: Sequence[Job]) -> list[str]:
    """Every key whose value is not the same for all, those given on the command line first."""
    given = dict.fromkeys(key for job in jobs for key in job.overridden)
    stored = sorted(dict.fromkeys(key for job in jobs for key in job.settings), key=lambda key: "." in key)
    # A job that never started knows only its overrides, and does not differ in the rest.
    return [
        key
        for key in dict.fromkeys([*given, *stored])
        if key.split(".")[0] not in _NOT_SETTINGS
        and len({job.shown(key) for job in jobs if job.digest or key in job.settings}) > 1
    ]


def distinguishing_settings(jobs: Sequence[Job]) -> list[str]:
    """The few keys, but for the seed, that tell jobs apart: `controller`, and not also its arguments."""
    keys: list[str] = []
    for key in differing_settings(jobs):
        known = [job for job in jobs if job.digest or key in job.settings]
        without, with_key = (
            {tuple(map(job.shown, chosen)) for job in known} for chosen in (keys, [*keys, key])
        )
        if key != "seed" and len(with_key) > len(without):
            keys.append(key)
    return keys


def results_csv(jobs: Sequence[Job]) -> str:
    keys = list(dict.fromkeys([*differing_settings(jobs), "seed"]))
    metrics = list(dict.fromkeys(name for job in jobs for name in job.metrics))
    header = ["run", "outcome", *(f"settings.{key}" if key in _RESULTS else key for key in keys), *_RESULTS]
    rows: list[list[Any]] = [
        [*header, "attractor", *(f"metrics.{name}" for name in metrics), "reason", "error"]
    ]
    for job in jobs:
        figures = [*map(job.settings.get, keys), *map(job.result.get, _RESULTS), job.attractor]
        rows.append(
            [
                job.name,
                job.outcome,
                *figures,
                *map(job.metrics.get, metrics),
                *map(job.result.get, ("reason", "error")),
            ]
        )
    text = io.StringIO()
    csv.writer(text).writerows(
        [as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )
    return text.getvalue()


def _read_job(folder: Path, name: str) -> Job:
    try:
        with _LOADING:
            run = load_run(folder)
    except InputError as error:
        given = _parsed(_hydra_overrides(folder))
        status = "unreadable" if (folder / "result.json").exists() else "failed"
        return Job(
            folder, name, {"status": status, "success": False, "error": str(error)}, given, list(given)
        )
    given = _parsed(run.overrides or _hydra_overrides(folder))
    digest = Digest.of(run) if len(run.snapshots) else None
    stored = {key: value for key, value in run.settings.items() if value is not None}
    return Job(folder, name, run.result, given | stored, list(given), digest)


def _hydra_overrides(folder: Path) -> list[str]:
    try:
        return [str(entry) for entry in yaml.safe_load((folder / HYDRA_OVERRIDES).read_bytes())]
    except (OSError, TypeError, yaml.YAMLError):
        return []


def _parsed(overrides: Iterable[str]) -> dict[str, Any]:
    pairs = (override.lstrip("+").partition("=") for override in overrides)
    return {key: _as_number(value) for key, _, value in pairs}


def _as_number(text: str) -> int | float | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text
