"""Damage small files of every format, and check that each reader gives a result or a clear refusal.

The same seed gives the same files. Any that cause another error are kept in outputs/fuzz/.
"""

import argparse
import bz2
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
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import openpyxl
import scipy.io
import scipy.sparse
import xlwt

from stimtrain.errors import InputError
from stimtrain.files.pairs import read_pairs
from stimtrain.files.recordings.read import read_recordings
from stimtrain.files.tables.source import open_source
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
    lambda path: read_recordings(path).counts,
    lambda path: read_recordings(path, path).counts,
    lambda path: [len(own) for own in read_labels(path, ["A", "B", "C"], ordered=True)],
]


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
        _saved(new.save),
        _saved(np.savez, a=matrix),
        _saved(scipy.sparse.save_npz, scipy.sparse.csr_array(matrix)),
    ]
    variables = [{"J": matrix, "note": "text"}, {"J": scipy.sparse.csc_array(matrix)}, {"day": [trials]}]
    return [
        *texts,
        *graphs,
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
    """Count each `result`, `refusal` and `fault`. Faults leave their files in `folder`."""
    rng, sound, outcomes = random.Random(seed), samples(), Counter[str]()
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "damaged"
        for k in range(n_files):
            path.write_bytes(content := damaged(rng.choice(sound), rng))
            for read in READERS:
                try:
                    outcomes[_outcome(read, path)] += 1
                except Exception:
                    outcomes["fault"] += 1
                    folder.mkdir(parents=True, exist_ok=True)
                    (folder / f"{seed}-{k}").write_bytes(content)
                    (folder / f"{seed}-{k}.log").write_text(traceback.format_exc(), errors="replace")
    return outcomes


def _outcome(read: Callable[[Path], Any], path: Path) -> str:
    try:
        values = read(path)
    except InputError as error:
        # Running out of memory is a fault, even if it was caught.
        if str(path) not in str(error) or isinstance(error.__cause__, MemoryError):
            raise
        return "refusal"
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
    logging.disable()
    warnings.simplefilter("ignore")
    outcomes = fuzz(options.seed, options.files, Path("outputs/fuzz"))
    print(f"{dict(outcomes)} in {time.process_time():.0f} s of CPU")
    sys.exit(bool(outcomes["fault"]))


if __name__ == "__main__":
    main()
