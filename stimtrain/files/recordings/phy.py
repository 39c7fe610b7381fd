"""The spikes in a folder that a sorter wrote for phy, as Kilosort and SpikeInterface do."""

import re
from pathlib import Path

import numpy as np

from stimtrain.errors import InputError
from stimtrain.estimation.recordings.trials import MOST_COLUMNS
from stimtrain.files.recordings.parts import Spikes, Times
from stimtrain.files.tables.arrays import array_shapes
from stimtrain.files.tables.cells import counted, number
from stimtrain.files.tables.decoding import decode
from stimtrain.files.tables.source import open_source

TIMES = "spike_times.npy"
CLUSTERS = ("spike_clusters.npy", "spike_templates.npy")  # the first exists once the sorting is curated
_SAMPLE_RATE = re.compile(r"^sample_rate *=([^#\n]*)", re.MULTILINE)
_NOISE = re.compile(r"^([0-9]{1,18})[\t,] *noise\b", re.MULTILINE)


def read_phy(folder: Path) -> Spikes:
    hertz = _sample_rate(folder / "params.py")
    labels = next((folder / name for name in CLUSTERS if (folder / name).exists()), folder / CLUSTERS[0])
    samples, clusters = _whole_numbers(folder / TIMES), _whole_numbers(labels)
    if len(samples) != len(clusters):
        raise InputError(
            f"{folder}: {TIMES} has {len(samples):,} spikes, and {labels.name} {len(clusters):,}"
        )
    groups, ignored = folder / "cluster_group.tsv", []
    if groups.exists() and (noise := [*map(int, _NOISE.findall(decode(open_source(groups))))]):
        is_kept = ~np.isin(clusters, noise)
        samples, clusters = samples[is_kept], clusters[is_kept]
        ignored.append(f"{counted(len(noise), 'cluster')} labelled as noise")
    names = np.unique(clusters)
    if len(names) > MOST_COLUMNS:
        raise InputError(f"{folder}: {len(names):,} clusters are too many: the limit is {MOST_COLUMNS:,}")
    understood = f"spikes from {TIMES} in samples at {hertz:g} Hz, by {labels.name}"
    channel = np.searchsorted(names, clusters)
    return Spikes(Times(samples / hertz), channel, [str(name) for name in names], understood, ignored)


def _sample_rate(path: Path) -> float:
    """params.py is a program, so it is searched and never run."""
    source = open_source(path)
    stated = _SAMPLE_RATE.findall(decode(source))
    hertz = number(stated[-1].strip().replace("_", "")) if stated and "," not in stated[-1] else None
    if hertz is None or hertz <= 0:
        raise source.error("does not give the sampling rate as a plain number, such as sample_rate = 30000.0")
    return hertz


def _whole_numbers(path: Path) -> np.ndarray:
    source = open_source(path)
    if source.format != "npy":
        raise source.error("is not a NumPy array")
    values = array_shapes(source)[1]("array")
    if values.dtype.kind not in "iu" or values.size != max(values.shape, default=0):
        raise source.error(
            f"should hold a whole number for each spike, not {values.dtype} {list(values.shape)}"
        )
    return values.ravel()
