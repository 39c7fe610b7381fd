"""The stimulation and the counts in a table.

Each comes wide, with a column for each electrode or channel, or long, with a column that names it.
"""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from stimtrain.files.recordings import titles as kinds
from stimtrain.files.recordings.parts import ROLES, Columns, Selection, Spikes, check_size, natural, numbered
from stimtrain.files.recordings.sheet import Sheet
from stimtrain.files.recordings.spike_list import read_spike_list
from stimtrain.files.tables.cells import counted, listed, number, shown
from stimtrain.files.tables.names import name_key
from stimtrain.files.tables.table import Table

_SEVERAL_SITES = re.compile(r"[+;|&]|,(?!0+$)|[0-9] [0-9]")


@dataclass(frozen=True)
class _Trials:
    """Which rows are one trial."""

    of_row: np.ndarray
    names: list[str] | None = None

    def __len__(self) -> int:
        return int(self.of_row.max()) + 1


def read_both(table: Table, selection: Selection) -> tuple[Columns, Columns]:
    sheet = _sheet(table)
    wide = _wide(sheet, "counts", selection.counts)
    label = _channel_column(sheet, wide, selection)
    if not (wide or sheet.find(kinds.COUNT)) and sheet.find(kinds.TIME) and sheet.find(*kinds.LABELS):
        raise sheet.error("lists times and no counts; give a file of stimulus times, then one of spike times")
    site = _site_column(sheet, selection, but=label)
    if label is None and site is None:
        _require(sheet, _wide(sheet, "stimulation", selection.stimulation), "stimulation")
    trials = _grouped(sheet, required=True) if label is not None else _each_row(sheet)
    if label is None and site is not None:
        trials = _rows_that_share_counts(sheet, site, _require(sheet, wide, "counts"))
    stimulation = _stimulation(sheet, selection, trials, site, alone=False)
    counts = _counts(sheet, selection, trials, label, wide)
    if label is None and len(trials) == len(sheet.body) and (len(wide) == 1 or sheet.find(kinds.COUNT)):
        _refuse_unnamed_channels(sheet, stimulation.values)
    _refuse_twins(sheet, [*(stimulation.names or []), *(counts.names or [])] * (site is label is None))
    return stimulation, replace(counts, ignored=sheet.ignored())


def read_stimulation(table: Table, selection: Selection, timed: bool) -> Columns:
    """Read a table of stimuli alone. If `timed`, they are told apart by their onsets, which are returned."""
    sheet = _sheet(table)
    site = _site_column(sheet, selection)
    if not timed:
        trials = _each_row(sheet) if site is None else _grouped(sheet, required=False)
        return replace(_stimulation(sheet, selection, trials, site, alone=True), ignored=sheet.ignored())
    for column in sheet.find(kinds.WELL):
        if len(wells := sorted(set(sheet.cells(column)))) > 1:
            raise sheet.error(f"holds the wells {listed(wells)}, each a culture; keep the stimuli of one")
    times, understood = sheet.times("stim|onset", selection.time_unit)
    onsets, of_row = np.unique(times.seconds, return_inverse=True)
    read = _stimulation(sheet, selection, _Trials(of_row), site, alone=True)
    return replace(
        read,
        understood=f"onsets from {understood}; {read.understood}",
        ignored=sheet.ignored(),
        onsets=replace(times, seconds=onsets),
    )


def read_responses(table: Table, selection: Selection) -> Columns | Spikes:
    """Read a table of counts alone, or a list of spikes."""
    sheet = _sheet(table)
    wide = _wide(sheet, "counts", selection.counts)
    labels = sheet.find(kinds.UNIT, kinds.CHANNEL) or sheet.find(kinds.ELECTRODE)
    if labels and sheet.find(kinds.TIME) and not sheet.find(kinds.COUNT) and not _are_numbered(sheet, wide):
        return read_spike_list(sheet, selection)
    label = _one(sheet, labels, "channel") if labels and not _are_numbered(sheet, wide) else None
    if not wide and selection.counts is None:
        wide = _unclaimed(sheet)
    trials = _each_row(sheet) if label is None else _grouped(sheet, required=True)
    return replace(_counts(sheet, selection, trials, label, wide), ignored=sheet.ignored())


def _sheet(table: Table) -> Sheet:
    sheet = Sheet(table)
    if {"cycle", "format_version"} <= set(sheet.titles):
        raise sheet.source.error("is an exported protocol, which holds no probes; fit the run's folder")
    return sheet


def _wide(sheet: Sheet, role: str, start: str | None) -> list[int]:
    """Return the columns that are titled as an electrode's amplitudes, or as a channel's counts."""
    pattern = kinds.WIDE_STIMULATION if role == ROLES[0] else kinds.WIDE_COUNTS
    unclaimed = set(_unclaimed(sheet)) if sheet.header else set()
    return [c for c in (sheet.find(pattern) if start is None else sheet.starting(start)) if c in unclaimed]


def _unclaimed(sheet: Sheet) -> list[int]:
    """Return the columns that do not describe a trial, or name an electrode or channel."""
    others = (kinds.BOOKKEEPING, kinds.TIME, kinds.TRIAL, kinds.BLOCK, kinds.BIN, kinds.WELL, *kinds.LABELS)
    claimed = set(sheet.find(*others)) if sheet.header else set()
    return [c for c in range(len(sheet.titles)) if c not in claimed]


def _are_numbered(sheet: Sheet, columns: list[int]) -> bool:
    """Whether these are several channels, such as ch1 and ch2, and not the bins or measures of one."""
    titles = [sheet.words[c] for c in columns]
    return sum(bool(re.search("[0-9]", title)) and "bin" not in title for title in titles) > 1


def _one(sheet: Sheet, columns: list[int], noun: str) -> int:
    if len(columns) > 1:
        raise sheet.error(f"the {noun} could be in any of {sheet.named(columns)}; keep one of these columns")
    return columns[0]


def _require(sheet: Sheet, columns: list[int], role: str) -> list[int]:
    if not columns:
        found = f"its header has {listed(sheet.titles)}" if sheet.header else "it has no header"
        raise sheet.error(
            f"has no columns of {role}: {found}. Title them stim_... and count_..., say how their titles "
            f"start with --{role} START, or give a file of each"
        )
    return columns


def _refuse_twins(sheet: Sheet, titles: list[str]) -> None:
    for title, times in Counter(titles).items():
        if times > 1:
            raise sheet.error(f"{shown(title)} is the title of two electrodes or channels")


def _refuse_unnamed_channels(sheet: Sheet, stimulation: np.ndarray) -> None:
    """Rows that repeat a trial and its stimulus are a long table, whose column of channels was not found."""
    if not (trial := sheet.find(kinds.TRIAL)):
        return
    keys = np.transpose([sheet.cells(c) for c in (*sheet.find(kinds.BLOCK), trial[0])])
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    if 1 < len(first) <= len(keys) / 2 and np.array_equal(stimulation, stimulation[first[group.ravel()]]):
        raise sheet.error(
            "has several rows for each trial; title the column that tells them apart 'channel', or 'block' "
            "if they are repeats"
        )


def _refuse_numbers_of_sites(sheet: Sheet, column: int) -> None:
    """The only column of stimuli, under a title such as "stim_pattern", may say where and not how much."""
    if kinds.ONE_ELECTRODE.fullmatch(sheet.words[column]):
        return
    if len(values := np.unique(sheet.numbers([column]))) > 2 and not (values % 1).any() and values[0] >= 0:
        raise sheet.error(
            f"{sheet.named([column])} could hold the numbers of sites or one electrode's amplitudes; title "
            "it 'stim_electrode' or 'stim_1'"
        )


def _channel_column(sheet: Sheet, counts: list[int], selection: Selection) -> int | None:
    """Return the column that names the recorded channel, in a table that holds the stimulation too."""
    amplitudes = sheet.find(kinds.AMPLITUDE)
    electrodes = [c for c in _wide(sheet, "stimulation", selection.stimulation) if c not in amplitudes]
    has_stimuli = bool(electrodes or sheet.find(kinds.SITE))
    labels = sheet.find(kinds.UNIT, kinds.CHANNEL) or sheet.find(kinds.ELECTRODE) * has_stimuli
    if len(counts) > 1 and len(sheet.find(kinds.COUNT)) != 1:  # wide, unless a label says otherwise
        labels = [c for c in labels if len(set(sheet.cells(c))) > 1 and has_stimuli]
    return _one(sheet, labels, "channel") if labels else None


def _site_column(sheet: Sheet, selection: Selection, but: int | None = None) -> int | None:
    """Return the column that names the stimulated electrode, if there is one."""
    wide, amplitudes = _wide(sheet, "stimulation", selection.stimulation), sheet.find(kinds.AMPLITUDE)
    electrodes = [c for c in wide if c not in amplitudes]
    if selection.stimulation is not None and len(wide) > 1:
        return None
    sites = sheet.find(kinds.SITE)
    if not sites and not _are_numbered(sheet, electrodes):
        sites = [c for c in sheet.find(kinds.ELECTRODE) if c != but]
        for kind in (kinds.CHANNEL, kinds.UNIT):
            sites = sites or [c for c in sheet.find(kind) if c != but and not electrodes]
    if not sites and set(electrodes) <= set(lone := sheet.find(kinds.LONE_STIMULUS)):
        # A column "stimulus" is an amplitude, unless it holds names or the amplitude stands beside it.
        sites = [c for c in lone if amplitudes or all(number(cell) is None for cell in sheet.cells(c))]
    return _one(sheet, sites, "stimulated site") if sites else None


def _each_row(sheet: Sheet) -> _Trials:
    columns = sheet.find(kinds.TRIAL)
    return _Trials(np.arange(len(sheet.body)), [*map(name_key, sheet.cells(columns[0]))] if columns else None)


def _grouped(sheet: Sheet, required: bool) -> _Trials:
    """Join the rows that have the same trial, or else the same time."""
    if trial := sheet.find(kinds.TRIAL):
        columns = [*sheet.find(kinds.BLOCK), trial[0]]
    elif not (columns := sheet.find(kinds.TIME)[:1]):
        if required:
            raise sheet.error("has a row for each channel, but no column 'trial' that says which go together")
        return _each_row(sheet)
    keys = [" ".join(map(name_key, cells)) for cells in zip(*map(sheet.labels, columns), strict=True)]
    names = list(dict.fromkeys(keys))
    if all(number(name) is not None for name in names):
        names.sort(key=natural)
    place = {name: k for k, name in enumerate(names)}
    return _Trials(np.array([place[key] for key in keys]), names if trial else None)


def _rows_that_share_counts(sheet: Sheet, site: int, counts: list[int]) -> _Trials:
    """A trial with several sites has a row for each, with the same counts. Else `trial` counts repeats."""
    trials, values = _grouped(sheet, required=False), sheet.numbers(counts, gaps=True)
    first = np.unique(trials.of_row, return_index=True)[1]
    if np.array_equal(values, values[first[trials.of_row]], equal_nan=True):
        return trials
    if len(counts) == 1 and site not in sheet.find(kinds.SITE):
        raise sheet.error(
            f"{sheet.named([site])} could be where the stimulus went or where the spikes were counted; "
            "title it 'stim_electrode' or 'channel'"
        )
    return _each_row(sheet)


def _stimulation(
    sheet: Sheet, selection: Selection, trials: _Trials, site: int | None, alone: bool
) -> Columns:
    wide, amplitudes = _wide(sheet, "stimulation", selection.stimulation), sheet.find(kinds.AMPLITUDE)
    if site is not None:
        amplitudes = [c for c in wide if c != site] if selection.stimulation and wide else amplitudes
        return _by_site(sheet, trials, site, amplitudes)
    if alone and not wide and selection.stimulation is None:
        wide = _unclaimed(sheet)
    electrodes = [c for c in _require(sheet, wide, "stimulation") if c not in amplitudes]
    if len(electrodes) == 1 and sheet.header and selection.stimulation is None:
        _refuse_numbers_of_sites(sheet, electrodes[0])
    understood = f"stimulation from {sheet.named(wide)}"
    if len(amplitudes) == 1 and electrodes and np.isin(switches := sheet.numbers(electrodes), (0, 1)).all():
        wide, values = electrodes, switches * sheet.numbers(amplitudes)
        understood = f"stimulation from {sheet.named(wide)}, times {sheet.named(amplitudes)}"
    elif amplitudes and electrodes and all(re.search("electrode|site", sheet.words[c]) for c in electrodes):
        raise sheet.error(
            f"{sheet.named(electrodes)} could hold amplitudes or the numbers of sites, beside "
            f"{sheet.named(amplitudes)}; give each site a row, under 'stim_electrode', or drop the amplitude"
        )
    else:
        values = sheet.numbers(wide)
    # In a file of stimuli alone, rows with the same onset add up. Beside counts, they repeat each other.
    row, column = np.nonzero((values != 0) | (not alone))
    matrix = _gathered(sheet, trials, row, column, values[row, column], [sheet.titles[c] for c in wide])
    return _in_order(sheet, np.nan_to_num(matrix), wide, understood, trials)


def _by_site(sheet: Sheet, trials: _Trials, site: int, amplitudes: list[int]) -> Columns:
    labels = sheet.labels(site)
    for label in dict.fromkeys(labels):
        if _SEVERAL_SITES.search(label) or (number(label) or 0) % 1:
            raise sheet.source.error(
                f"{shown(label)} in column {sheet.named([site])} is not the name of one site; give each site "
                "a row of its own, or title a column of amplitudes stim_1",
                sheet.body[labels.index(label)].line,
            )
    names, column = numbered(sheet.source, labels, "electrodes")
    values = (
        sheet.numbers([_one(sheet, amplitudes, "amplitude")])[:, 0] if amplitudes else np.ones(len(labels))
    )
    matrix = _gathered(sheet, trials, np.arange(len(labels)), column, values, names)
    strength = f"amplitudes from {sheet.named(amplitudes)}" if amplitudes else "each on or off"
    understood = f"electrodes named by {sheet.named([site])}, {strength}"
    return Columns(np.nan_to_num(matrix), names, understood, trials=trials.names)


def _counts(
    sheet: Sheet, selection: Selection, trials: _Trials, label: int | None, wide: list[int]
) -> Columns:
    if label is None:
        values = sheet.numbers(_require(sheet, wide, "counts"), gaps=True)
        if np.isnan(values).any():
            _refuse_omitted_zeros(sheet, values, sum(sheet.cells(c).count("") for c in wide))
        first = np.unique(trials.of_row, return_index=True)[1]
        return _in_order(sheet, values[first], wide, f"counts from {sheet.named(wide)}", trials)
    chosen = _require(sheet, wide if selection.counts else sheet.find(kinds.COUNT) or wide, "counts")
    if len(chosen) > 1:
        raise sheet.error(
            f"has a column of channels, {sheet.named([label])}, and several of counts, "
            f"{sheet.named(chosen)}; choose one with --counts NAME"
        )
    names, column = numbered(sheet.source, sheet.labels(label), "channels")
    values, rows = sheet.numbers(chosen, gaps=True)[:, 0], np.arange(len(sheet.body))
    understood = f"channels named by {sheet.named([label])}, counts from {sheet.named(chosen)}"
    if bins := sheet.find(kinds.BIN):
        keys = np.c_[trials.of_row, column, numbered(sheet.source, sheet.labels(bins[0]), "bins")[1]]
        once = np.unique(keys, axis=0, return_index=True)[1]  # a trial with several sites repeats its rows
        cell = np.unique(keys[:, :2], axis=0, return_inverse=True)[1].ravel()
        values = np.bincount(cell[once], values[once])[cell]
        understood += f", summed over {sheet.named(bins[:1])}"
    matrix = _gathered(sheet, trials, rows, column, values, names)
    given = len(np.unique(trials.of_row * len(names) + column)) - sheet.cells(chosen[0]).count("")
    _refuse_omitted_zeros(sheet, matrix, matrix.size - given)
    return Columns(matrix, names, understood, trials=trials.names)


def _refuse_omitted_zeros(sheet: Sheet, counts: np.ndarray, omitted: int) -> None:
    known = counts[~np.isnan(counts)]
    if omitted and (known > 0).all() and not (known % 1).any():
        raise sheet.source.error(
            f"leaves out {counted(omitted, 'count')} and has none of 0, so each could be no spike or no "
            "recording; write them as 0 or as NaN"
        )


def _gathered(
    sheet: Sheet, trials: _Trials, row: np.ndarray, column: np.ndarray, values: np.ndarray, names: list[str]
) -> np.ndarray:
    """Return [trials, names], with each of `values` at its row's trial and its column, and NaN elsewhere."""
    check_size(sheet.source, len(trials), len(names))
    matrix, trial = np.full((len(trials), len(names)), np.nan), trials.of_row[row]
    cells, first = np.unique(trial * len(names) + column, return_index=True)
    matrix.flat[cells] = values[first]
    kept = matrix[trial, column]
    if (differs := (kept != values) & ~(np.isnan(kept) & np.isnan(values))).any():
        k = differs.argmax()
        raise sheet.source.error(
            f"{shown(names[column[k]])} has {values[k]:g} here and {kept[k]:g} in another row of the same "
            "trial; give each trial a number or an onset of its own",
            sheet.body[row[k]].line,
        )
    return matrix


def _in_order(
    sheet: Sheet, values: np.ndarray, columns: list[int], understood: str, trials: _Trials
) -> Columns:
    if not sheet.header:
        return Columns(values, None, understood)
    _refuse_twins(sheet, titles := [sheet.titles[c] for c in columns])
    order = sorted(range(len(titles)), key=lambda k: natural(titles[k]))
    return Columns(values[:, order], [titles[k] for k in order], understood, trials=trials.names)
