"""Spikes in a table with a row for each, or in a folder that a sorter wrote for phy."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from stimtrain.errors import InputError
from stimtrain.files.cells import counted, number
from stimtrain.files.recordings.columns import Columns, Reading
from stimtrain.files.recordings.spikes import Train
from stimtrain.files.recordings.titles import LABELS, WELL, kind_of, starts_with
from stimtrain.files.source import Source, open_source
from stimtrain.files.table import Row, Sheet

# Kilosort writes templates, which phy copies to clusters once the sorting is curated.
PHY_FILES = _TIMES, _CLUSTERS, _TEMPLATES = "spike_times.npy", "spike_clusters.npy", "spike_templates.npy"
_PHY_GROUPS = ("cluster_group.tsv", "cluster_groups.csv")  # the second is from older versions
_BLOCK = 2**22  # spikes that are read at once


def is_spike_list(titles: list[str]) -> bool:
    """Whether a table has times and labels, and no counts: neither one column of them nor ch1, ch2..."""
    kinds = {*map(kind_of, titles)}
    numbered = [title for title in titles if kind_of(title) == "counts" and re.search("[0-9]", title)]
    return bool(kinds & {*LABELS} and kinds & {"time", "samples"} and not ("count" in kinds or numbered[1:]))


def read_spike_list(sheet: Sheet, header: Row, reading: Reading) -> Iterator[Train]:
    def is_spike(rows: pd.DataFrame) -> pd.Series:
        """Axion's software writes its settings beside the spikes, and its wells beneath them."""
        return rows[header.cells.index("Electrode")].str.fullmatch(f"{WELL}_[0-9]+")

    is_axion = header.cells[0] == "Investigator" and "Electrode" in header.cells
    spans, units, start = [], list[str](), reading.named.get("counts", "")
    for table in sheet.chunks(header, is_spike if is_axion else None):
        units = units or table.units  # only the first part has their row
        columns = Columns(replace(table, units=units), reading)
        times = columns.find("time") or columns.find("samples")[:1]
        times = [c for c in times if "spike" in columns.titles[c].casefold()] or times
        if len(times) > 1:
            raise columns.error(f"the times could be in any of {columns.listed(times)}; keep one of these")
        seconds = columns.seconds(times[0])
        # Some sorters number their units anew on each channel, and some plates their electrodes in each well.
        wells = columns.find("well")
        labels = wells + [c for kind in LABELS for c in columns.find(kind)]
        for name, own in seconds.groupby(columns.names(labels)):
            if wells and starts_with(name, start):
                reading.wells.add(name.partition("_")[0])
            yield Train(name, own.to_numpy())
        if parts := columns.find("block", "trial"):
            spans.append(seconds.groupby([table.frame[c] for c in parts]).agg(["min", "max"]))
        reading.understood.append(f"channels from {columns.listed(labels)}")
        reading.ignored += table.ignored(columns.used)
    if spans:
        by_part = pd.concat(spans).groupby(level=[*range(len(parts))])
        columns.refuse_restarts(parts, by_part.agg({"min": "min", "max": "max"}))


def read_phy(folder: Path, reading: Reading) -> Iterator[Train]:
    """Yield the spikes of the clusters that are not labelled as noise. params.py is searched, and not run."""
    params = open_source(folder / "params.py")
    stated = re.findall(r"(?m)^sample_rate *=([^#\n,]*)(?:#|$)", params.text)
    if not stated or (hertz := number(stated[-1].strip().replace("_", "")) or 0) <= 0:
        raise params.error("does not give the sampling rate as a plain number, such as sample_rate = 30000.0")
    labels = folder / (_CLUSTERS if (folder / _CLUSTERS).exists() else _TEMPLATES)
    samples, clusters = _whole_numbers(folder / _TIMES), _whole_numbers(labels)
    if len(samples) != len(clusters):
        raise Source(folder).error(
            f"{_TIMES} has {len(samples):,} spikes, and {labels.name} {len(clusters):,}"
        )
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
        raise InputError(
            f"{path} should hold a whole number for each spike, not {values.dtype} {values.shape}"
        )
    return values.ravel()
