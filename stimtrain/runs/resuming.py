"""Whether a stored run may go on with a setup, and whether it has anything left to do."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from stimtrain.errors import InputError, refuse
from stimtrain.runs.run_folder import MAY_CHANGE, RunFolder, plain, read_file
from stimtrain.runs.stored_run import load_run
from stimtrain.training.result import Result
from stimtrain.training.setup import Setup


def refuse_changes(folder: RunFolder, setup: Setup) -> None:
    """Raise an `InputError` if `setup` differs from the stored run in more than its budgets and device."""
    earlier = read_file(folder.path / "run.json")
    present = plain(setup.describe()) | {"electrode_count": setup.electrodes.count}
    stored, settings = (
        about.get("settings", {})
        | {key: about[key] for key in ("stimulation_range", "electrode_count") if key in about}
        for about in (earlier, present)
    )
    before, now = read_file(folder.path / "task.npz"), setup.task.describe()
    rows = [key for key in ("features", "labels", "test_features") if key in before and key in now]
    if not all(np.array_equal(before[key], now[key]) for key in rows):  # it would train on held-out rows
        raise InputError(f"{folder.path} holds a run on other rows, or on another split of them")
    for about, task in ((stored, before), (settings, now)):
        for role in ("input", "output"):
            if f"{role}_neurons" in task:
                about[f"task.{role}_channels"] = plain(task[f"{role}_neurons"])
    refuse(
        [
            f"{folder.path} holds a run with {key}={stored[key]}, not {value}"
            for key, value in settings.items()
            if key in stored and key not in MAY_CHANGE and stored[key] != value
        ]
    )


def refuse_cut_journal(folder: RunFolder, setup: Setup, checkpoint: dict[str, Any] | None) -> None:
    """Raise an `InputError` if the journal lacks trials that the folder's other files tell of."""
    journal = folder.journal(setup.task.n_neurons).read()
    cycles = len(checkpoint["stimulation"]) if checkpoint else 0
    with suppress(InputError):  # a damaged protocol.npz is written anew
        cycles = max(cycles, len(read_file(folder.path / "protocol.npz").get("stimulation", ())))
    counts = {"cycles": (len(journal.cycles), cycles)}
    if checkpoint and checkpoint["format_version"] > 1:  # the journal of format 1 kept no probes
        counts["probes"] = journal.probes, checkpoint["probes"]
    for name, (kept, sent) in counts.items():
        if kept < sent:
            raise InputError(
                f"{folder.path / 'journal.bin'} is cut short or missing: it has {kept} {name}, and the "
                f"tissue has had {sent} or more. Nothing was sent or changed. Put back a whole copy, or "
                "start a new run on this tissue in another folder. protocol.npz still has this run's cycles"
            )


def finished_result(folder: RunFolder, setup: Setup) -> Result | None:
    """Return the stored result, if the run ended for no fault of the recording and no budget has grown."""
    stored = read_file(folder.path / "result.json")
    if stored.get("status") != "finished" or stored["budget"] < setup.cycles:
        return None
    if (stored.get("budget_minutes") or math.inf) < (setup.minutes or math.inf):
        return None
    if not setup.simulator and (folder.read_state() or {}).get("recording_fault"):
        return None
    run = load_run(folder.path)
    arrays = ("estimate", "weights", "stimulation", "rates", "scalars", "responses", "network", "task")
    figures = {name: run.result[name] for name in Result("").summary()}
    figures["metrics"] = {name: math.nan if v is None else v for name, v in stored["metrics"].items()}
    return Result(**figures, **{name: getattr(run, name) for name in arrays})
