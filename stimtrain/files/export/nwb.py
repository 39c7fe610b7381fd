"""A protocol in Neurodata Without Borders. The layout is in docs/how-to/export.md."""

import json
import math
import re
import uuid
from collections.abc import Mapping
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from stimtrain.errors import InputError, refuse
from stimtrain.rig.trial import Trial
from stimtrain.runs.stored_run import StoredRun

FORMAT_VERSION = 3
UNIT = "r_max"
LAYOUT = {  # by kind of trial: the prefix of its series, its table, and what a row of that is
    "stimulate": ("", "trials", "cycle"),
    "probe": ("probe_", "probes", "probe"),
    "sequence": ("sequence_", "sequences", "step"),
}
SESSION_FACTS = {  # which only the user knows
    "experimenter": "who ran it, as 'Last, First'",
    "institution": "where it was run",
    "subject_id": "the lab's name for the tissue, without a slash",
    "species": "a Latin binomial, such as 'Rattus norvegicus', or an NCBI taxonomy link",
    "sex": "M, F, O or U (unknown); for Caenorhabditis elegans, XX or XO",
    "age": "an ISO 8601 duration, such as P21D, or a rising range, such as P14D/P21D",
}
_PLACEHOLDERS = {"subject_id": "unspecified", "sex": "U", "age": "P0D/"}  # P0D/ is any age
_DURATION = r"P(?=.*\d)([\d.]+Y)?([\d.]+M)?([\d.]+W)?([\d.]+D)?(T(?=\d)([\d.]+H)?([\d.]+M)?([\d.]+S)?)?"


def option(fact: str) -> str:
    return f"--{fact.replace('_', '-')}"


def dandi_faults(facts: Mapping[str, str]) -> list[str]:
    """Return what the DANDI archive would miss in the description of the subject."""
    forms = {
        "subject_id": r"[^/\\]+",
        "species": r"[A-Z][a-z]* [a-z]+|http://purl\.obolibrary\.org/obo/NCBITaxon_\d+",
        "sex": "X[XO]" if facts.get("species") == "Caenorhabditis elegans" else "[MFOU]",
        "age": f"{_DURATION}(/({_DURATION})?)?",
    }
    return [
        f"{option(fact)} must be {SESSION_FACTS[fact]}; got {facts.get(fact, 'none')}"
        for fact, form in forms.items()
        if not re.fullmatch(form, facts.get(fact, ""))
    ]


def write_nwb(run: StoredRun, names: list[str], path: Path, facts: Mapping[str, str]) -> None:
    try:
        import pynwb
    except Exception as error:  # importing it also reads and writes a cache
        advice = "if it is missing, run pip install '.[nwb]' in a clone of stimtrain"
        raise InputError(f"cannot import pynwb ({type(error).__name__}: {error}); {advice}") from error
    refuse([f"{key!r} is not one of {', '.join(SESSION_FACTS)}" for key in facts.keys() - SESSION_FACTS])
    facts = {**_PLACEHOLDERS, **facts}
    about = {"settings": run.settings, "clock": asdict(run.clock), "result": run.result}
    nwb = pynwb.NWBFile(
        session_description=f"Training by stimulation, task {run.settings.get('task', run.task['kind'])}",
        experiment_description="A plastic network is taught a task by stimulation alone, with stimtrain",
        keywords=["synaptic plasticity", "closed-loop stimulation"],
        identifier=str(uuid.uuid4()),
        session_start_time=_start(run),
        experimenter=facts.get("experimenter"),
        institution=facts.get("institution"),
        notes=json.dumps({"format_version": FORMAT_VERSION, **about}),
        subject=pynwb.file.Subject(
            subject_id=facts["subject_id"],
            species=facts.get("species"),
            sex=facts["sex"],
            age=facts["age"],
            description="The trained tissue" if run.weights is None else "A simulated network",
        ),
    )
    trials = run.trials() or [  # a simulator's probes are not kept
        Trial("stimulate", sent[None], rates[None], run.cycle_seconds, k)
        for k, (sent, rates) in enumerate(zip(run.stimulation, run.rates, strict=True))
    ]
    ends = np.cumsum([trial.idle_seconds + trial.duration for trial in trials])
    starts = np.append(0.0, ends[:-1]) + [trial.idle_seconds for trial in trials]
    for kind in LAYOUT:
        if chosen := [trial for trial in trials if trial.kind == kind]:
            back_to_back = len(chosen) == len(trials) and not any(trial.idle_seconds for trial in trials)
            _add_trials(nwb, run, chosen, starts, back_to_back)
    column = pynwb.core.VectorData(name="cell", description="The neuron's name or number", data=names)
    nwb.add_analysis(
        pynwb.core.DynamicTable(name="neurons", description="One row a column of the rates", columns=[column])
    )
    with pynwb.NWBHDF5IO(path, "w") as file:
        file.write(nwb)


def _add_trials(
    nwb: Any, run: StoredRun, trials: list[Trial], starts: np.ndarray, back_to_back: bool
) -> None:
    """Add trials of one kind: what was sent, what was recorded, and a table of each row's times.

    `starts` holds the time at which each trial of the run began, pauses included, by its number.
    """
    import pynwb

    seconds, (prefix, table, row) = trials[0].seconds, LAYOUT[trials[0].kind]
    sent = np.vstack([trial.stimulation for trial in trials])
    rates = np.vstack([trial.readings(run.rates.shape[1]) for trial in trials])
    onsets = np.concatenate([starts[t.number] + seconds * np.arange(len(t.stimulation)) for t in trials])
    # NWB tools take the longest axis for time, so a short run holds each value for several samples.
    samples = math.ceil(max(sent.shape[1], rates.shape[1]) / len(sent))
    timing: dict[str, Any] = {"starting_time": 0.0, "rate": samples / seconds}
    last_rows = np.zeros(0, int)
    if not back_to_back:
        # A step-wise series holds each value until its next sample, so one more sample ends each block.
        last_rows = np.flatnonzero(np.diff(onsets, append=math.inf) > seconds + 1e-6)
        times = (onsets[:, None] + seconds * np.arange(samples) / samples).ravel()
        timing = {"timestamps": np.insert(times, samples * (last_rows + 1), onsets[last_rows] + seconds)}

    def series(name: str, values: np.ndarray, between: float, description: str, column: str) -> Any:
        data = np.insert(values.repeat(samples, axis=0), samples * (last_rows + 1), between, axis=0)
        ending = f" A sample of {between} ends each block." if len(last_rows) else ""
        return pynwb.TimeSeries(
            name=prefix + name,
            description=f"{description}, as a fraction of the maximal firing rate. One column {column}.",
            comments=f"One value a {row} of {seconds:g} s, held for {samples} sample(s).{ending}",
            data=pynwb.H5DataIO(data, compression="gzip"),
            unit=UNIT,
            continuity="step",
            **timing,
        )

    target = "an electrode" if run.electrode_count else "a neuron"
    nwb.add_stimulus(series("stimulation", sent, 0, f"The input delivered in each {row}", target))
    nwb.add_acquisition(series("rates", rates, math.nan, f"The rate recorded in each {row}", "a neuron"))
    columns = {
        "start_time": ("The onset, in seconds of tissue time and reported pauses", onsets),
        "stop_time": ("The end, in the same seconds", onsets + seconds),
    }
    if table == "sequences":
        numbers = np.array([t.number for t in trials for _ in t.stimulation])
        columns["trial"] = ("Its trial's number. Steps that share one had no rest between them", numbers)
    if any(trial.idle_seconds for trial in trials):
        pauses = [0.0 if k else t.idle_seconds for t in trials for k in range(len(t.stimulation))]
        columns["idle_seconds"] = ("The pause before it, as the rig reported it", np.array(pauses))
    if any(trial.sent_at for trial in trials):
        began = nwb.session_start_time.timestamp()
        sent_at = [(t.sent_at or math.nan) - began for t in trials for _ in t.stimulation]
        columns["sent_at"] = (
            "When its trial was sent, in seconds by the computer's clock",
            np.array(sent_at),
        )
    intervals = pynwb.epoch.TimeIntervals(
        name=table,
        description=f"One row a {row}",
        columns=[
            pynwb.core.VectorData(name=name, description=description, data=data)
            for name, (description, data) in columns.items()
        ],
    )
    if table == "trials":
        nwb.trials = intervals
    else:
        nwb.add_time_intervals(intervals)


def _start(run: StoredRun) -> datetime:
    if started := run.result.get("started_at"):
        return datetime.fromisoformat(started)
    ended = (run.path / "result.json").stat().st_mtime
    return datetime.fromtimestamp(ended - run.result.get("wall_seconds", 0)).astimezone()
