"""Named arrays of numbers in NumPy's, MATLAB's and HDF5 files. Nothing is unpickled, and no link followed."""

import io
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from stimtrain.files.isolation import isolated
from stimtrain.files.source import MAX_BYTES, Source

MAX_VALUES = MAX_BYTES // 8  # in one array
_MOST_ARRAYS, _MOST_TEXTS, _DEEPEST = 100_000, 10**6, 8

_Found = Iterator[tuple[str, tuple[int, ...], Callable[[], Any]]]  # each array's name, shape and loader


@dataclass(frozen=True)
class Arrays:
    """Those in MATLAB's structs and cells are named as MATLAB would index them, such as `data{2}.counts`."""

    source: Source
    shapes: dict[str, tuple[int, ...]]
    _loaders: dict[str, Callable[[], Any]]

    def load(self, name: str) -> np.ndarray:
        self.source.limit(math.prod(max(side, 1) for side in self.shapes[name]), MAX_VALUES, "values")
        with self.source.parsing():
            if scipy.sparse.issparse(array := self._loaders[name]()):
                if hasattr(array, "indptr"):  # toarray trusts the indices
                    array.check_format(full_check=True)
                    if (np.diff(array.indptr) < 0).any():  # which check_format skips if the last one is 0
                        raise ValueError("a sparse matrix's index pointers decrease")
                array = array.toarray()
        if array.dtype.kind not in "biuf":
            raise self.source.error(f"{name!r} holds values of type {array.dtype}, not real numbers")
        return array


@contextmanager
def open_arrays(source: Source) -> Iterator[Arrays]:
    """Give the arrays in a file of one of the `ARRAY_FORMATS`. That of a .npy file is called `array`."""

    def collect(found: _Found) -> Arrays:
        with source.parsing():
            arrays = list(islice(found, _MOST_ARRAYS + 1))
        source.limit(len(arrays), _MOST_ARRAYS, "arrays")
        return Arrays(
            source, {name: shape for name, shape, _ in arrays}, {name: get for name, _, get in arrays}
        )

    if source.format == "hdf5":
        with open_hdf5(source) as file:
            yield collect(_in_hdf5(source, file, ""))
    else:
        yield collect(_in_matlab(source) if source.format == "mat" else _in_numpy(source))


def _in_numpy(source: Source) -> _Found:
    files = {"array": source.data}
    if source.format == "npz":
        archive = zipfile.ZipFile(io.BytesIO(source.data))
        files = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
    if files.keys() >= {"format", "shape", "data"}:  # as scipy.sparse.save_npz writes
        matrix = scipy.sparse.load_npz(io.BytesIO(source.data))
        yield "array", matrix.shape, lambda: matrix
        return
    for name, data in files.items():
        npy, stream = np.lib.format, io.BytesIO(data)
        header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        yield name, header(stream)[0], partial(np.load, io.BytesIO(data), allow_pickle=False)


def _in_matlab(source: Source) -> _Found:
    # Version 5 does not declare the unpacked size of a variable, whose tag is 15 if it is compressed.
    position, size, order = 128, 0, ">" if source.data[126:128] == b"MI" else "<"
    while source.data.startswith(b"MATLAB") and position < len(source.data):
        tag, length = struct.unpack_from(f"{order}II", source.data, position)
        stored = source.data[position + 8 : (position := position + 8 + length)]
        size += len(zlib.decompressobj().decompress(stored, MAX_BYTES + 1)) if tag == 15 else length
        source.limit(size, MAX_BYTES, "bytes when unpacked")

    def walk(value: Any, name: str) -> _Found:
        if scipy.sparse.issparse(value) or value.dtype.kind in "biufc":
            yield name, value.shape, lambda: value
        elif type(value) is np.ndarray and value.dtype.hasobject:  # MATLAB's own objects are subclasses
            for k, item in enumerate(value.ravel("F"), 1):
                for key in value.dtype.names or ():
                    yield from walk(item[key], f"{name}{f'({k})' * (value.size > 1)}.{key}")
                if isinstance(item, np.ndarray) or scipy.sparse.issparse(item):
                    yield from walk(item, f"{name}{{{k}}}")

    def parse() -> dict[str, Any]:
        with warnings.catch_warnings(action="ignore"):  # about the names of MATLAB's own objects
            return scipy.io.loadmat(io.BytesIO(source.data))

    for name, value in isolated(parse, max(size, len(source.data))).items():
        if not name.startswith("__"):
            yield from walk(value, name)


@contextmanager
def open_hdf5(source: Source) -> Iterator[Any]:
    """Give the h5py file, which may be of any size. Read it through `member` and `load`."""
    try:
        import h5py
    except ImportError:
        raise source.error("needs h5py: in a clone of stimtrain, run pip install '.[nwb]'") from None
    with source.parsing():
        isolated(partial(_try_hdf5, source.path.absolute()), source.path.stat().st_size)
        with h5py.File(source.path, "r") as file:
            yield file


def _try_hdf5(path: Path) -> None:
    """Read a file's attributes and texts, where damage is fatal. Other errors are left to the reader."""
    import h5py

    def visit(_: str, item: Any) -> None:
        for name in item.attrs:
            with suppress(Exception):
                item.attrs[name]
        with suppress(Exception):
            if item.dtype.hasobject and item.size <= _MOST_TEXTS and not (item.external or item.is_virtual):
                item[()]

    with h5py.File(path, "r") as file:
        visit("", file)
        file.visititems(visit)


def member(source: Source, group: Any, path: str) -> Any:
    """Return the group or dataset at `path`, or None. A link could lead to any other file, and is refused."""
    import h5py

    for name in path.split("/"):
        if (link := group.get(name, getlink=True)) is None:
            return None
        if not isinstance(link, h5py.HardLink):
            raise source.error(f"{path!r} is a link, which may lead to another file; store it in this one")
        group = group[name]
    return group


def load(source: Source, dataset: Any, rows: slice | None = None) -> np.ndarray:
    """Return an HDF5 dataset, or some of its `rows`. The limit on size applies to what is read."""
    if dataset.external or dataset.is_virtual:
        raise source.error(f"{dataset.name!r} is kept in another file; store it in this one")
    wanted = (len(range(len(dataset))[rows]), *dataset.shape[1:]) if rows else dataset.shape
    for shape in (wanted, dataset.chunks or ()):  # a chunk is unpacked whole
        source.limit(math.prod(shape) * max(8, dataset.dtype.itemsize), MAX_BYTES, "bytes when unpacked")
    return np.asarray(dataset[rows or ()])


def text(value: Any) -> str:
    """Return a value from an HDF5 file as text."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _in_hdf5(source: Source, item: Any, name: str, depth: int = 0) -> _Found:
    import h5py

    kind = text(item.attrs.get("MATLAB_class", ""))  # MATLAB stores an array by its columns
    if depth > _DEEPEST or kind == "char" or "MATLAB_empty" in item.attrs:
        return
    if "MATLAB_sparse" in item.attrs:
        shape = int(item.attrs["MATLAB_sparse"]), len(member(source, item, "jc")) - 1
        parts = (load(source, member(source, item, key)) for key in ("data", "ir", "jc"))
        yield name, shape, lambda: scipy.sparse.csc_array(tuple(parts) if "data" in item else shape, shape)
    elif isinstance(item, h5py.Group):
        for key in item:
            if not key.startswith("#") and isinstance(item.get(key, getlink=True), h5py.HardLink):
                yield from _in_hdf5(source, item[key], f"{name}.{key}" if name else key, depth + 1)
    elif h5py.check_ref_dtype(item.dtype) is h5py.Reference:
        owner, _, field = name.rpartition(".")
        for k, reference in enumerate(load(source, item).flat, 1):
            path = f"{name}{{{k}}}" if kind else f"{owner}({k}).{field}"  # a struct's field has no class
            yield from _in_hdf5(source, item.file[reference], path, depth + 1)
    elif getattr(item, "shape", None) and item.dtype.kind in "biuf":
        yield (
            name,
            item.shape[:: -1 if kind else 1],
            lambda: load(source, item).T if kind else load(source, item),
        )
