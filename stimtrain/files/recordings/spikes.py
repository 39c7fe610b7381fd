"""Spikes in a table or a phy folder, and their counts. They are read in parts, to allow any number."""

import logging
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from stimtrain.estimation.recordings.trials import MOST_COLUMNS
from stimtrain.files.cells import counted, listed, number, shown
from stimtrain.files.recordings.columns import Columns, Reading
from stimtrain.files.recordings.titles import LABELS, PROBE, WELL, kind_of, starts_with, words
from stimtrain.files.source import MAX_CELLS, Source, open_source
from stimtrain.files.table import Row, Sheet

log = logging.getLogger(__name__)

# Where no unit of time is stated, seconds are doubted if the windows hold less than this share of the
# spikes, or if one file lasts this share of the other.
DOUBTFUL = 0.005
NO_GAPS = np.zeros((0, 2))
# Kilosort writes templates, which phy copies to clusters once the sorting is curated.
PHY_FILES = _TIMES, _CLUSTERS, _TEMPLATES = "spike_times.npy", "spike_clusters.npy", "spike_templates.npy"
_PHY_GROUPS = ("cluster_group.tsv", "cluster_groups.csv")  # the second is from older versions
_BLOCK = 2**22  # spikes that are read at once

Window = tuple[float, float]


class Train(NamedTuple):
    """Some or all of a channel's spikes."""

    channel: str
    seconds: np.ndarray
    gaps: np.ndarray = NO_GAPS  # the start and the end of each time that was not recorded


def count_spikes(
    trains: Iterable[Train], onsets: np.ndarray, window: Window, invalid: list[np.ndarray], reading: Reading
) -> pd.DataFrame:
    """Return the counts [trials, channels] in a window, which excludes its end, after rising `onsets`.

    A window that touches a channel's gaps, or any of the `invalid` times, is NaN.
    """
    # A spike on a window's edge must fall on the same side of it, however the sum is rounded.
    slack = max(1e-9, 4 * float(np.spacing(abs(onsets).max())))
    opens, closes = onsets + window[0] - slack, onsets + window[1] - slack
    for k in np.flatnonzero(opens[1:] + slack < closes[:-1])[:1]:
        raise reading.files.error(
            f"the stimuli at {onsets[k]:.10g} and {onsets[k + 1]:.10g} s are closer than the window is long, "
            "so spikes would count twice. The window is in seconds: shorten it, or give all stimuli of a "
            "trial, such as the pulses of a train, one onset. The stimuli's file comes first"
        )
    counts, others, start = dict[str, np.ndarray](), set[str](), reading.named.get("counts", "")
    first, last, total, inside = np.inf, -np.inf, 0, 0
    for channel, times, gaps in trains:
        if not np.isfinite(times).all():
            raise reading.files.error(f"a spike's time in channel {shown(channel)} is not a finite number")
        first, last = times.min(initial=first), times.max(initial=last)
        if not starts_with(channel, start):
            others.add(channel)
            continue
        trial = np.searchsorted(opens, times, "right") - 1
        trial = trial[(trial >= 0) & (times < closes[trial])]
        total, inside = total + len(times), inside + len(trial)
        began, ended = np.sort(np.vstack([gaps, *invalid]), axis=0).T
        in_gap = np.searchsorted(began, closes) > np.searchsorted(ended, opens + 2 * slack, "right")
        own = np.where(in_gap, np.nan, np.bincount(trial, minlength=len(opens)))
        counts[channel] = counts.get(channel, 0) + own
        if len(counts) > (most := min(MOST_COLUMNS, MAX_CELLS // len(opens))):
            raise reading.files.error(f"over {most:,} channels are too many; choose some with --counts START")
    if not total:
        among = f" in channels that start with {shown(start)}, only in {listed(sorted(others))}"
        raise reading.files.error(f"there are no spikes{among * bool(others)}")
    _check_clocks(onsets, first, last, inside / total, reading)
    reading.understood.append(f"{inside:,} of {counted(total, 'spike')} lie in the windows")
    reading.ignored += [counted(len(others), "other channel")] * bool(others)
    frame = pd.DataFrame(counts, onsets)
    if (unrecorded := (closes <= first) | (opens > last)).any():
        log.warning(
            "%s before the first spike or after the last are gaps. Do both files' clocks start together?",
            counted(int(unrecorded.sum()), "trial"),
        )
        frame[unrecorded] = np.nan
    return frame


def _check_clocks(onsets: np.ndarray, first: float, last: float, share: float, reading: Reading) -> None:
    short, long = sorted([last - first, onsets[-1] - onsets[0]])
    if not share or (reading.assumes_seconds and (share < DOUBTFUL or 0 < short < DOUBTFUL * long)):
        advice = " If so, state the unit of time, with --time-unit or in a title such as 'time (ms)'"
        raise reading.files.error(
            f"the windows hold {share:.1%} of the spikes: read in seconds, the stimuli run from "
            f"{onsets[0]:g} to {onsets[-1]:g}, and the spikes from {first:g} to {last:g}. Do both have the "
            f"same clock?{advice * reading.assumes_seconds}"
        )


def is_spike_list(titles: list[str]) -> bool:
    """Whether a table has times and labels, and no counts: neither one column of them nor ch1, ch2..."""
    kinds = {*map(kind_of, titles)}
    numbered = [title for title in titles if kind_of(title) == "counts" and re.search("[0-9]", title)]
    return bool(kinds & {*LABELS} and kinds & {"time", "samples"} and not ("count" in kinds or numbered[1:]))


def read_spike_list(sheet: Sheet, header: Row, reading: Reading) -> Iterator[Train]:
    def is_spike(rows: pd.DataFrame) -> pd.Series:
        """Axion's software writes its settings beside the spikes, and its wells beneath them."""
        return rows[header.cells.index("Electrode")].str.fullmatch(f"{WELL}[_-][0-9]+")

    is_axion = header.cells[0] == "Investigator" and "Electrode" in header.cells
    spans, start = [], reading.named.get("counts", "")
    for table in sheet.chunks(header, is_spike if is_axion else None):
        columns = Columns(table, reading)
        columns.leave_out("quality", "noise")
        times = columns.find("time") or columns.find("samples")[:1]
        times = [c for c in times if "spike" in columns.titles[c].casefold()] or times
        if len(times) > 1:
            raise columns.error(f"the times could be in any of {columns.listed(times)}; keep one of these")
        seconds = columns.seconds(times[0])
        # Some sorters number their units anew on each channel, and some plates their electrodes in each well.
        wells = columns.find("well")
        probes = [c for c, title in enumerate(columns.titles) if re.fullmatch(PROBE, words(title))]
        labels = wells + probes + [c for kind in LABELS for c in columns.find(kind)]
        for name, own in seconds.groupby(columns.names(labels)):
            if wells and starts_with(name, start):
                reading.wells.add(name.partition("_")[0])
            yield Train(name, own.to_numpy())
        if parts := columns.find("block", "trial"):
            spans.append(seconds.groupby([columns.table.frame[c] for c in parts]).agg(["min", "max"]))
        reading.understood.append(f"channels from {columns.listed(labels)}")
        reading.ignored += table.ignored(columns.used)
    if spans:
        by_part = pd.concat(spans).groupby(level=[*range(len(parts))])
        columns.refuse_restarts(parts, by_part.agg({"min": "min", "max": "max"}))


def read_phy(source: Source, reading: Reading) -> Iterator[Train]:
    """Yield the spikes of the clusters that are not labelled as noise. params.py is searched, and not run."""
    params = open_source((folder := source.path) / "params.py")
    stated = re.findall(r"(?m)^sample_rate *=([^#\n,]*)(?:#|$)", params.text)
    if not stated or (hertz := number(stated[-1].strip().replace("_", "")) or 0) <= 0:
        raise params.error("does not give the sampling rate as a plain number, such as sample_rate = 30000.0")
    labels = folder / (_CLUSTERS if (folder / _CLUSTERS).exists() else _TEMPLATES)
    samples, clusters = _whole_numbers(folder / _TIMES), _whole_numbers(labels)
    if len(samples) != len(clusters):
        raise source.error(f"has {len(samples):,} spikes, but {labels.name} {len(clusters):,}")
    groups = next((folder / name for name in _PHY_GROUPS if (folder / name).exists()), None)
    noise = re.findall(r"(?im)^([0-9]+)[\t,] *noise\b", open_source(groups).text) if groups else []
    reading.understood.append(f"spikes from {_TIMES} at {hertz:g} Hz, by {labels.name}")
    reading.ignored += [f"{counted(len(noise), 'cluster')} labelled as noise"] * bool(noise)
    for start in range(0, len(samples), _BLOCK):
        seconds = pd.Series(samples[start : start + _BLOCK] / hertz)
        for cluster, own in seconds.groupby(clusters[start : start + _BLOCK].astype(np.int64)):
            if str(cluster) not in noise:
                yield Train(str(cluster), own.to_numpy())


def _whole_numbers(path: Path) -> np.ndarray:
    with Source(path).parsing():
        values = np.lib.format.open_memmap(path, "r")
    if values.dtype.kind not in "iu" or values.size != max(values.shape, default=0):
        raise Source(path).error(f"needs a whole number for each spike, not {values.dtype} {values.shape}")
    return values.ravel()
