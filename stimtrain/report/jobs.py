"""The jobs of a sweep, however they ended: where they are, how they differ, and results.csv."""

import math
import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from stimtrain.errors import InputError
from stimtrain.monitoring.summary import outcome
from stimtrain.report.replay import Replay, Series
from stimtrain.runs.stored_run import load_run
from stimtrain.training.result import Result

HYDRA_OVERRIDES = Path(".hydra", "overrides.yaml")
CSV_START = "run,outcome,"
_NOT_SETTINGS = ("hydra", "resume", "trust", "report")


@dataclass
class Job:
    """The little that a comparison needs of a run, so that hundreds fit in memory.

    Attributes:
        settings: the stored ones, with the overrides that have no setting of their own, such as a preset.
        overridden: the keys that were given on the command line.
        task: its name, or None if the job stopped before it measured anything.
        series: the logged scalars and, for an association, the rates of the "bulk" at some cycles.
        source: whether those are estimates or a simulator's truth.
    """

    folder: Path
    name: str
    result: dict[str, Any]
    settings: dict[str, Any]
    overridden: Sequence[str] = ()
    task: str | None = None
    series: dict[str, Series] = field(default_factory=dict)
    source: str = ""


def is_job(folder: Path) -> bool:
    return any((folder / mark).is_file() for mark in ("result.json", "run.json", HYDRA_OVERRIDES))


def find_jobs(folder: Path) -> list[Path]:
    """Return `folder` if it is a job, or else the jobs below it, with 2 before 10."""
    if is_job(folder):
        return [folder]
    children = [child for child in folder.iterdir() if child.is_dir() and not child.name.startswith(".")]
    children.sort(key=lambda child: re.sub(r"\d+", lambda digits: digits[0].zfill(20), child.name))
    return [job for child in children if is_job(child) or not child.is_symlink() for job in find_jobs(child)]


def common_parent(folders: Iterable[Path]) -> Path:
    return Path(os.path.commonpath([folder.resolve().parent for folder in folders]))


def read_jobs(folders: Iterable[Path]) -> list[Job]:
    if not (unique := list(dict.fromkeys(folder.resolve() for folder in folders))):
        raise InputError("there are no runs to compare")
    parent = common_parent(unique)
    return [_read_job(folder, folder.relative_to(parent).as_posix()) for folder in unique]


def differing_settings(jobs: Sequence[Job]) -> pd.DataFrame:
    """Return, as text, the settings that are not the same for all, those given on the command line first.

    A job that never started knows only its overrides. It has NaN for the rest, in which it does not differ.
    """
    given = [key for job in jobs for key in job.overridden]
    stored = sorted((key for job in jobs for key in job.settings), key=lambda key: "." in key)
    keys = [key for key in dict.fromkeys(given + stored) if key.split(".")[0] not in _NOT_SETTINGS]
    rows = [[_text(job.settings.get(key, "null" if job.task else None)) for key in keys] for job in jobs]
    settings = pd.DataFrame(rows, columns=keys, dtype=object)
    return settings.loc[:, settings.nunique() > 1]


def swept_settings(jobs: Sequence[Job]) -> pd.DataFrame:
    """Return the few settings, seed aside, that tell jobs apart: `controller`, and not its arguments."""
    settings = differing_settings(jobs).drop(columns="seed", errors="ignore")
    keys: list[str] = []
    for key in settings:
        known = settings[settings[key].notna()]
        if not keys or len(known.drop_duplicates([*keys, key])) > len(known.drop_duplicates(keys)):
            keys.append(key)
    return settings[keys]


def results(jobs: Sequence[Job]) -> pd.DataFrame:
    """Return a row for each job, with the single figures of its result.json."""
    rows = [
        {"run": job.name, "outcome": outcome(job.result)}
        | {key: value for key, value in job.result.items() if not isinstance(value, dict | list)}
        | {f"metrics.{name}": value for name, value in job.result["metrics"].items()}
        for job in jobs
    ]
    return pd.DataFrame(rows, dtype=object)


def results_csv(jobs: Sequence[Job]) -> str:
    table = results(jobs)
    for place, key in enumerate(dict.fromkeys([*differing_settings(jobs), "seed"]), start=2):
        values = pd.Series([job.settings.get(key) for job in jobs], dtype=object)
        table.insert(place, f"settings.{key}" if key in table else key, values)
    # An apostrophe keeps a spreadsheet from running text as a formula.
    formula = re.compile(r"^(?=\s*[=+@-]|[\t\r\n])")
    cells = [
        [formula.sub("'", cell) if isinstance(cell, str) else cell for cell in row] for row in table.values
    ]
    header = [formula.sub("'", title) for title in table]
    return pd.DataFrame(cells, columns=header, dtype=object).to_csv(index=False, lineterminator="\r\n")


def _read_job(folder: Path, name: str) -> Job:
    try:
        run = load_run(folder)
    except InputError as error:
        given = _overrides(folder)
        result = Result("unreadable" if (folder / "result.json").exists() else "failed", error=str(error))
        unknown = {key: math.nan for key, value in result.summary().items() if type(value) in (int, float)}
        return Job(folder, name, result.summary() | unknown, given, list(given))
    given = _overrides(folder, run.overrides)
    stored = {key: value for key, value in run.settings.items() if value is not None}
    job = Job(folder, name, run.result, given | stored, list(given))
    if len(run.snapshots):
        replay = Replay(run)
        job.task, job.series, job.source = run.task["name"], dict(run.scalars), replay.score_source
        if run.task["kind"] == "association":
            job.series["bulk"] = replay.frame_cycles, replay.bulk_rates
    return job


def _overrides(folder: Path, stored: Sequence[str] = ()) -> dict[str, Any]:
    """Return what was given on the command line, which Hydra has noted even if the job never started."""
    with suppress(OSError, TypeError, yaml.YAMLError):
        stored = stored or [*map(str, yaml.safe_load((folder / HYDRA_OVERRIDES).read_bytes()))]
    pairs = (override.lstrip("+").partition("=") for override in stored)
    return {key: _as_number(value) for key, _, value in pairs}


def _as_number(text: str) -> int | float | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def _text(value: Any) -> str | None:
    return None if value is None else f"{value:.12g}" if isinstance(value, float) else str(value)
