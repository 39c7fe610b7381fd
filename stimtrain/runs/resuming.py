"""Whether a stored run may go on with a setup, and whether it has anything left to do."""

import math
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn

from stimtrain.errors import InputError, refuse
from stimtrain.runs.migration import journalled_probes, plasticity_seconds
from stimtrain.runs.run_folder import MAY_CHANGE, RunFolder, plain, read_file
from stimtrain.runs.stored_run import load_run
from stimtrain.training.result import Result
from stimtrain.training.setup import Setup

ROWS = ("task.features", "task.labels", "task.test_features")
LONGEST_LIST = 4  # of values that a fingerprint spells out
DEEPEST = 4  # attributes of attributes, which may refer back to their owner


def fingerprint(setup: Setup) -> dict[str, str]:
    """Return the public attributes of the task, the rule and the electrodes as texts, by dotted keys."""
    task = vars(setup.task) | setup.task.describe() | {"cycles": None}  # only the default of a budget
    parts = {"task": task, "rule": setup.rule, "electrodes": setup.electrodes}
    return dict(entry for name, part in parts.items() for entry in _entries(name, part))


def _entries(key: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, nn.Module):
        yield key, type(value).__name__
        value = vars(value) | value.state_dict()
    elif is_dataclass(value):
        value = getattr(value, "__dict__", {})
    if isinstance(value, Mapping):
        for name, item in value.items():
            if not str(name).startswith("_") and key.count(".") < DEEPEST:
                yield from _entries(f"{key}.{name}", item)
    elif isinstance(value, Tensor | np.ndarray | np.generic | list | tuple | float | int | str | None):
        with suppress(ValueError, TypeError, RuntimeError):  # a list that is no array
            yield key, _text(np.asarray(value.numpy(force=True) if isinstance(value, Tensor) else value))


def _text(array: np.ndarray) -> str:
    if array.dtype == object and array.ndim:
        raise TypeError("other objects have no text that is the same in every process")
    if array.dtype.kind in "iuf":  # in single precision, since the last digits differ between machines
        array = array.astype(np.float32) + 0
    if array.size <= LONGEST_LIST:
        return ", ".join(f"{item:.7g}" if array.dtype.kind == "f" else str(item) for item in array.flat)
    return f"{list(array.shape)} values with checksum {zlib.crc32(array.tobytes()):08x}"


def refuse_changes(folder: RunFolder, setup: Setup) -> None:
    """Raise an `InputError` if `setup` is not that of the stored run."""
    about = read_file(folder.path / "run.json")
    stored = about.get("fingerprint") or dict(_entries("task", _stored_task(folder.path)))
    if (folder.path / "config.yaml").exists():  # which the command has built the parts from
        stored = {key: stored[key] for key in ROWS if key in stored}
    described = plain(setup.describe()) | {"electrode_count": setup.electrodes.count}
    before, now = (
        texts
        | run.get("settings", {})
        | {k: run[k] for k in ("stimulation_range", "electrode_count") if k in run}
        for texts, run in ((stored, about), (fingerprint(setup), described))
    )
    refuse(
        [
            f"{folder.path} holds a run with {key}={before[key]}, not {value}"
            for key, value in now.items()
            if key in before and key not in MAY_CHANGE and before[key] != value
        ]
    )


def stored_plasticity_seconds(folder: str | Path | None) -> float | None:
    """Return the seconds of plasticity in a cycle of the run in `folder`, if its clock does not set them."""
    return plasticity_seconds(read_file(Path(folder, "run.json"))) if folder else None


def stored_rows(folder: Path | None) -> dict[str, Any]:
    """Return the arguments that give a `Classification` the rows and the split that the run began with."""
    if not folder or not (task := _stored_task(folder)).keys() >= {"classes", "features"}:
        return {}
    classes = np.array(task["classes"], dtype=object)
    rows = {"features": task["features"], "labels": classes[task["labels"]], "test_share": 0}
    if len(task["test_labels"]):
        rows |= {"test_features": task["test_features"], "test_labels": classes[task["test_labels"]]}
    names = dict(zip(classes, task["names"], strict=True))
    return rows | {"names": names, "titles": task["titles"], "keep": True}


def _stored_task(folder: Path) -> dict[str, Any]:
    return read_file(folder / "run.json").get("task", {}) | read_file(folder / "task.npz")


def refuse_cut_journal(folder: RunFolder, setup: Setup, checkpoint: dict[str, Any] | None) -> None:
    """Raise an `InputError` if the journal lacks trials that the folder's other files tell of."""
    journal = folder.journal(setup.task.n_neurons).read()
    cycles = len(checkpoint["stimulation"]) if checkpoint else 0
    with suppress(InputError):  # a damaged protocol.npz is written anew
        cycles = max(cycles, len(read_file(folder.path / "protocol.npz").get("stimulation", ())))
    probes = journalled_probes(checkpoint) if checkpoint else 0
    counts = {"cycles": (len(journal.cycles), cycles), "probes": (journal.probes, probes)}
    for name, (kept, sent) in counts.items():
        if kept < sent:
            raise InputError(
                f"{folder.path / 'journal.bin'} is cut short or missing: it has {kept} {name}, and the "
                f"tissue has had {sent} or more. Nothing was sent or changed. Put back a whole copy, or "
                "start a new run on this tissue in another folder. protocol.npz still has this run's cycles"
            )


def finished_result(folder: RunFolder, setup: Setup) -> Result | None:
    """Return the stored result, unless the recording failed, a budget has grown or runaway is now allowed."""
    stored = read_file(folder.path / "result.json")
    if stored.get("status") != "finished" or stored["budget"] < setup.cycles:
        return None
    if (stored.get("budget_minutes") or math.inf) < (setup.minutes or math.inf):
        return None
    if not setup.simulator and (folder.read_state() or {}).get("recording_fault"):
        return None
    run = load_run(folder.path)
    if setup.limits.allow_runaway and not (run.settings.get("limits.allow_runaway") or stored["success"]):
        return None
    arrays = (
        "estimate",
        "weights",
        "stimulation",
        "rates",
        "scalars",
        "responses",
        "network",
        "rule",
        "task",
    )
    figures = {name: run.result[name] for name in Result("").summary()}
    figures["metrics"] = {name: math.nan if v is None else v for name, v in stored["metrics"].items()}
    return Result(**figures, **{name: getattr(run, name) for name in arrays})
