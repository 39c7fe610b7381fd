"""A table with a row for each spike: its time, and its channel or sorted unit."""

import re

import numpy as np

from stimtrain.files.recordings import titles as kinds
from stimtrain.files.recordings.parts import Selection, Spikes, Times, numbered
from stimtrain.files.recordings.sheet import Sheet
from stimtrain.files.tables.cells import counted, listed, shown

_IN_A_WELL = re.compile(r"([A-H][0-9]{1,2})_[0-9]+")  # as on a plate: well A1, electrode 12


def read_spike_list(sheet: Sheet, selection: Selection) -> Spikes:
    times, understood = sheet.times("spike", selection.time_unit)
    _refuse_times_within_trials(sheet, times.seconds)
    columns, labels = _labels(sheet)
    ignored = sheet.ignored()
    if selection.counts is not None:
        start = selection.counts.casefold()
        if not (kept := [k for k, label in enumerate(labels) if label.casefold().startswith(start)]):
            present = listed(sorted(set(labels)))
            raise sheet.error(f"has no channel that starts with {shown(selection.counts)}, only {present}")
        ignored += [f"{counted(len(labels) - len(kept), 'spike')} of other channels"] * (
            len(kept) < len(labels)
        )
        times, labels = Times(times.seconds[kept], times.is_assumed), [labels[k] for k in kept]
    elif len(wells := sorted({match[1] for name in set(labels) if (match := _IN_A_WELL.match(name))})) > 1:
        raise sheet.error(
            f"holds the wells {listed(wells)}, each a culture; choose one with --counts {wells[0]}_"
        )
    names, channel = numbered(sheet.source, labels, "channels")
    return Spikes(times, channel, names, f"spikes from {understood}, by {sheet.named(columns)}", ignored)


def _labels(sheet: Sheet) -> tuple[list[int], list[str]]:
    """Return the columns that tell the spikes' sources apart, and each spike's label.

    Some sorters number their units anew on each channel, and some plates their electrodes in each well.
    """
    columns = [
        c for kind in (kinds.WELL, kinds.ELECTRODE, kinds.CHANNEL, kinds.UNIT) for c in sheet.find(kind)
    ]
    cells = {c: sheet.labels(c) for c in columns}
    if len(columns) > 1:
        joined = [*map("_".join, zip(*cells.values(), strict=True))]
        is_one_well = all(len(set(cells[c])) == 1 for c in sheet.find(kinds.WELL))
        enough = [c for c in columns if is_one_well and len(set(cells[c])) == len(set(joined))]
        if not enough:
            return columns, joined
        columns = enough[-1:]
    return columns, cells[columns[0]]


def _refuse_times_within_trials(sheet: Sheet, seconds: np.ndarray) -> None:
    for column in sheet.find(kinds.TRIAL):
        trial = np.unique(sheet.cells(column), return_inverse=True)[1][seconds.argsort(kind="stable")]
        if np.count_nonzero(np.diff(trial)) > 2 * trial.max():  # on one clock, a trial's spikes are together
            raise sheet.error(
                "the times start anew in each trial; add each trial's onset to them, or count the spikes"
            )
