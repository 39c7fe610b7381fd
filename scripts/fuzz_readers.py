"""Damage small files of every format, and check that each reader gives a result or a clear refusal.

The same seed gives the same files. Any that cause another error are kept in outputs/fuzz/.
"""

import argparse
import bz2
import faulthandler
import gzip
import io
import json
import logging
import lzma
import random
import re
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import networkx as nx
import numpy as np
import openpyxl
import scipy.io
import scipy.sparse
import xlwt

from stimtrain.errors import InputError
from stimtrain.files import isolation
from stimtrain.files.labelled import read_features
from stimtrain.files.pairs import read_pairs
from stimtrain.files.reach import read_reach
from stimtrain.files.recordings.read import read_recordings
from stimtrain.files.source import open_source
from stimtrain.files.wiring import read_wiring
from stimtrain.files.wiring.connections import read_connections
from stimtrain.files.wiring.labels import read_labels

TABLES = [
    "name,in0,in1,out0\na,1,0.5,1\nb,0,1,0\n",
    "Neuron 1,Neuron 2,Type,Nbr,nt_type\nA,B,S,3,GABA\nB,A,R,3,ACH\nB,C,Sp,2,ACH\nC,NMJ,NMJ,4,ACH\n",
    "left,right,class\nA,B,sensory\nC,D,motor\n",
    "1,2,1\n2,3,1\n3,4,2\n4,1,1\n1,3,5\n",
    "0,1,0\n0,0,2\n3,0,0\n",
    "Title\npre/post,A,B,C,Total,notes\n-,nS,nS,nS\nA,0,2,0,2,x\nB,1,,3,4\nC,0,4,0,4\nTotal,1,6,3,10\n",
    ",,G\n,,A,B,muscle\nG,A,,2,1,A\n,B,1,,,B\n,,A,B,muscle\n",
    ",V1,V2\n1,0,1\n2,1,0\n",
    "trial,stim_a,count_a\n" + "".join(f"{k},{k % 2},{k % 3}\n" for k in range(22)),
    "trial,stim_site,amplitude,ch1,ch2\n1,12,2,3,NaN\n1,14,1,3,NaN\n2,14,2,0,5\n",
    "trial,stim_1,channel,bin,count\n1,1,A,0,2\n1,1,A,1,0\n1,1,B,0,1\n2,0,B,0,4\n",
    "Investigator,,Time (s),Electrode\nPlate,1,1.1,A1_11\n,,2.2,A1_12\nWell Information\nWell,A1\n",
    STIMULI := "time (ms),electrode,uA\n1000,1,2\n1000,2,1\n2000,1,1\n",
    SPIKES := "time (s),channel,unit\n1.1,1,1\n1.2,1,2\n2.1,2,1\n",
]
WORDS = [
    *(
        b"",
        b",",
        b";",
        b"\t",
        b" ",
        b"\n",
        b'"',
        b"\0",
        b"\xff",
        b"{",
        b"[",
        b"]",
        b"<",
        b"#",
        b"-1",
        b"0",
        b"1",
    ),
    *(
        b"1,250",
        b"2.0",
        b"1e308",
        b"1e999",
        b"7.2E+17",
        b"9" * 30,
        b"nan",
        b"null",
        b"A",
        b"Total",
        b"pre/post",
    ),
    *(b"pre", b"post", b"weight", "\N{SUPERSCRIPT TWO}".encode(), b"\xff\xff\xff\x7f", b"\\ud800"),
]
READERS: list[Callable[[Path], Any]] = [
    lambda path: read_wiring(path).mask,
    lambda path: read_connections(open_source(path), "pre").values,
    lambda path: read_pairs(path).inputs,
    lambda path: read_features(path, "name")[1],
    lambda path: read_reach(path, 3, 3),
    lambda path: _read_trials(path),
    lambda path: _read_trials(path, path),
    lambda path: _read_trials(path.with_name("stimuli"), path),
    lambda path: _read_trials(path, path.with_name("spikes")),
    lambda path: [len(own) for own in read_labels(path, ["A", "B", "C"], ordered=True)],
]


def _read_trials(*paths: Path) -> np.ndarray:
    """Return the stimulation and the counts side by side, with 0 for a gap."""
    is_export = b"format_version" in paths[0].read_bytes()  # which knows its own window
    read = read_recordings(*paths, window=None if is_export else (0.01, 0.31))
    return np.c_[read.stimulation, np.where(np.isnan(read.counts), 0, read.counts)]


def _hdf5(arrays: dict[str, Any], attributes: dict[str, dict[str, Any]], **options: Any) -> bytes:
    with h5py.File(stream := io.BytesIO(), "w", **options) as file:
        file.update(arrays)
        for name, own in attributes.items():
            file[name].attrs.update(own)
    return stream.getvalue()


def hdf5_samples() -> list[bytes]:
    """Return the parts that are read of an NWB session, of our own export, and of a MATLAB 7.3 file."""
    nwb = {"/": {"nwb_version": "2.8.0"}}
    trials = {"id": [0, 1], "start_time": [1.0, 2.0], "stop_time": [2.0, 3.0], "site": [b"A", b"B"]}
    trials = {f"intervals/trials/{name}": values for name, values in trials.items()}
    units = {"id": [0, 1], "spike_times": [1.1, 2.1, 2.2], "spike_times_index": [1, 3]}
    units |= {"obs_intervals": [[0.0, 9.0], [1.5, 9.0]], "obs_intervals_index": [1, 2]}
    session = trials | {f"units/{name}": values for name, values in units.items()}
    export = trials | {"general/notes": json.dumps({"format_version": 3, "settings": {}})}
    for series in ("stimulus/presentation/stimulation", "acquisition/rates"):
        export |= {f"{series}/data": np.eye(2), f"{series}/timestamps": [1.0, 2.0]}
    arrays = {"stim": np.eye(2), "day/counts": np.eye(2)}
    matlab = _hdf5(arrays, {name: {"MATLAB_class": "double"} for name in arrays}, userblock_size=512)
    return [
        _hdf5(session, nwb | {"intervals/trials": {"colnames": ["start_time", "stop_time", "site"]}}),
        _hdf5(export, nwb),
        b"MATLAB 7.3".ljust(512) + matlab[512:],
    ]


def phy_sample() -> dict[str, bytes]:
    return {
        "spike_times.npy": _saved(np.save, np.array([[110], [120], [210]], np.uint64)),
        "spike_clusters.npy": _saved(np.save, np.array([3, 0, 5], np.int32)),
        "params.py": b"dtype = 'int16'\nsample_rate = 100.0\n",
        "cluster_group.tsv": b"cluster_id\tgroup\n0\tnoise\n3\tgood\n",
    }


def _saved(save: Callable[..., object], *arguments: object, **options: object) -> bytes:
    stream = io.BytesIO()
    save(stream, *arguments, **options)
    return stream.getvalue()


def _zipped(files: dict[str, bytes]) -> bytes:
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def _members(archive: bytes) -> dict[str, bytes]:
    """Return an archive's files, without the time of saving, which would change from run to run."""
    with zipfile.ZipFile(io.BytesIO(archive)) as files:
        return {
            name: re.sub(rb"\d{4}-[-\dT:]{14}Z", b"2000-01-01T00:00:00Z", files.read(name))
            for name in files.namelist()
        }


def samples() -> list[bytes]:
    """Return sound files of every format."""
    texts = [table.replace(",", separator).encode() for table in TABLES for separator in ",;\t "]
    graph = nx.DiGraph([("A", "B", {"weight": 2}), ("B", "C", {"weight": -1})])
    writers = (nx.write_graphml, nx.write_gexf, nx.write_gml, nx.write_pajek, nx.write_edgelist)
    graphs = [_saved(lambda stream, write: write(graph, stream), write) for write in writers]
    records = [{"pre": "A", "post": "B", "weight": 2}, {"pre": "B", "post": "C"}]
    data = (
        nx.node_link_data(graph, edges="links"),
        nx.adjacency_data(graph),
        nx.cytoscape_data(graph),
        records,
    )
    new, old, matrix = openpyxl.Workbook(), xlwt.Workbook(), np.eye(3)[::-1]
    sheet = old.add_sheet("matrix")
    for r, row in enumerate([["pre/post", "A", "B"], ["A", 0, 1.5], ["B", 2, 0]]):
        new.active.append([*row, "=1+1"][: 4 if r else 3])
        for c, value in enumerate(row):
            sheet.write(r, c, value)
    trials = {"stim": np.arange(22, dtype=np.uint8)[:, None], "counts": np.eye(22, 2, dtype=np.uint8)}
    archives = [
        _saved(np.savez, **trials),
        _saved(np.savez, stim=np.eye(2), counts=np.ones((2, 2, 3))),
        _saved(new.save),
        _saved(np.savez, a=matrix),
        _saved(scipy.sparse.save_npz, scipy.sparse.csr_array(matrix)),
    ]
    variables = [{"J": matrix, "note": "text"}, {"J": scipy.sparse.csc_array(matrix)}, {"day": [trials]}]
    return [
        *texts,
        *graphs,
        *hdf5_samples(),
        *(json.dumps(value).encode() for value in data),
        *(gzip.compress(texts[4], mtime=0), bz2.compress(texts[4]), lzma.compress(texts[4])),
        *(_zipped(files) for files in [{"a.csv": texts[4]}, *map(_members, archives)]),
        *(_saved(old.save), _saved(np.save, matrix)),
        *(b"MATLAB 5.0".ljust(116) + _saved(scipy.io.savemat, value)[116:] for value in variables),
    ]


def damaged(content: bytes, rng: random.Random) -> bytes:
    if content.startswith(b"PK") and rng.random() < 0.7:  # inside, past the archive's checksums
        files = _members(content)
        name = rng.choice([name for name in files if "theme" not in name])
        return _zipped(files | {name: damaged(files[name], rng)})
    if b"\x89HDF" in content[:516] and rng.random() < 0.9:  # in place, since HDF5 is full of offsets
        k = rng.choice([k for k, byte in enumerate(content) if byte]) + rng.randrange(2)
        return content[:k] + rng.randbytes(1) + content[k + 1 :]
    for _ in range(rng.choice([1, 1, 2, 4])):
        # Bytes keep a binary file's offsets; words and lines keep a text's syntax.
        pattern = rng.choice([rb"(?s).", rb"[\w.]+|\W", rb"[\w.]+|\W", rb".*\n|.+"])
        parts = re.findall(pattern, content) or [b""]
        k, other = rng.randrange(len(parts)), rng.choice(parts)
        parts[k] = rng.choice(
            [b"", other, parts[k] * 2, rng.randbytes(1), rng.choice(WORDS), rng.choice(WORDS)]
        )
        content = b"".join(parts[: k + 1] if rng.random() < 0.05 else parts)
    return content


def fuzz(seed: int, n_files: int, folder: Path) -> Counter[str]:
    """Count each `result`, `refusal`, `stopped` parser and `fault`. Faults leave their files in `folder`."""
    rng, sound, outcomes = random.Random(seed), samples(), Counter[str]()
    with tempfile.TemporaryDirectory() as scratch:
        path, phy = Path(scratch) / "damaged", phy_sample()
        path.with_name("stimuli").write_text(STIMULI)
        path.with_name("spikes").write_text(SPIKES)
        (sorted_spikes := Path(scratch) / "damaged.phy").mkdir()
        for k in range(n_files):
            if k % 20:
                path.write_bytes(content := damaged(rng.choice(sound), rng))
                reads = [partial(read, path) for read in READERS]
            else:
                content = damaged(phy[chosen := rng.choice([*phy])], rng)
                for name, own in (phy | {chosen: content}).items():
                    (sorted_spikes / name).write_bytes(own)
                reads = [partial(_read_trials, path.with_name("stimuli"), sorted_spikes)]
            for read in reads:
                try:
                    outcomes[outcome := _outcome(read, path)] += 1
                    if outcome == "stopped":  # every reader would wait for the same parser
                        break
                except Exception:
                    outcomes["fault"] += 1
                    folder.mkdir(parents=True, exist_ok=True)
                    (folder / f"{seed}-{k}").write_bytes(content)
                    (folder / f"{seed}-{k}.log").write_text(traceback.format_exc(), errors="replace")
    return outcomes


def _outcome(read: Callable[[], Any], path: Path) -> str:
    faulthandler.dump_traceback_later(60, exit=True, file=2)  # a reader that hangs ends the program
    try:
        values = read()
    except InputError as error:
        # Running out of memory is a fault, even if it was caught.
        if str(path) not in str(error) or isinstance(error.__cause__, MemoryError):
            raise
        return "stopped" if "crashed or hung" in str(error) else "refusal"
    finally:
        faulthandler.cancel_dump_traceback_later()
    if not np.isfinite(values).all():
        raise ValueError("the result is not finite")
    return "result"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--files", type=int, default=50_000)
    parser.add_argument("--gigabytes", type=float, default=2, help="the cap on memory, on Linux")
    options = parser.parse_args()
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (int(options.gigabytes * 2**30),) * 2)
    isolation.PATIENCE = 5  # the files are tiny
    logging.disable()
    warnings.simplefilter("ignore")
    outcomes = fuzz(options.seed, options.files, Path("outputs/fuzz"))
    print(f"{dict(outcomes)} in {time.process_time():.0f} s of CPU")
    sys.exit(bool(outcomes["fault"]))


if __name__ == "__main__":
    main()
