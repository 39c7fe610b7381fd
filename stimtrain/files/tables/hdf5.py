"""Arrays in HDF5 files, MATLAB 7.3's among them. Sizes are checked first, and no link is followed."""

import io
import math
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np

from stimtrain.files.tables.source import MAX_BYTES, MAX_CELLS, Source

MAGIC = (b"\x89HDF\r\n\x1a\n", b"MATLAB 7.3")
_DEEPEST, _MOST_OBJECTS = 8, 20_000


class _CheckedFile(io.FileIO):
    """Checks each heap of texts as HDF5 reads it, since the library loops for ever over a damaged one."""

    def readinto(self, buffer: Any) -> int:
        start, size = self.tell(), super().readinto(buffer) or 0
        if size >= 16 and bytes(buffer[:8]) == b"GCOL\x01\0\0\0":
            position, end = start + 16, start + int.from_bytes(buffer[8:16], "little")
            while position + 16 <= end:
                self.seek(position)
                index, length = struct.unpack("<H6xQ", self.read(16))
                step = 16 + length + -length % 8 if index else length  # object 0 is the free space
                if not 0 < step <= end - position:
                    raise ValueError("a heap's objects are not in order")
                position += step
            self.seek(start + size)
        return size


@contextmanager
def open_hdf5(source: Source) -> Iterator[Any]:
    """Give the file at `source.path`. It may be of any size, since the limits apply to what is read of it."""
    try:
        import h5py
    except ImportError:
        raise source.error("needs h5py: in a clone of stimtrain, run pip install '.[nwb]'") from None
    with source.parsing(), _CheckedFile(source.path) as stream, h5py.File(stream, "r") as file:
        yield file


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


def load(source: Source, dataset: Any) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise source.error(f"{dataset.name!r} is kept in another file; store it in this one")
    for shape in (dataset.shape, dataset.chunks or ()):  # a chunk is unpacked whole
        source.limit(cells := math.prod(max(side, 1) for side in shape), MAX_CELLS, "cells")
        source.limit(cells * dataset.dtype.itemsize, MAX_BYTES, "bytes when unpacked")
    _check_type(dataset.dtype)
    return np.asarray(dataset[()])


def attribute(item: Any, name: str, default: Any = None) -> Any:
    if name not in item.attrs:
        return default
    _check_type(item.attrs.get_id(name).dtype)
    return item.attrs[name]


def _check_type(dtype: np.dtype) -> None:
    """A damaged type of text passes for a list of bytes, and reading that crashes the library."""
    import h5py

    if dtype.hasobject and not (h5py.check_string_dtype(dtype) or h5py.check_ref_dtype(dtype)):
        raise ValueError("values are neither numbers nor text")


def text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def hdf5_shapes(source: Source, file: Any) -> tuple[dict[str, tuple[int, ...]], Callable[[str], np.ndarray]]:
    """Return the shape of each numeric array by its name, and a function that loads one.

    Those in MATLAB's structs and cells are named as MATLAB would index them, such as `data{2}.counts`.
    """
    found = list(islice(_walk(source, file, "", 0), _MOST_OBJECTS + 1))
    source.limit(len(found), _MOST_OBJECTS, "arrays")
    arrays = {name: item for name, item in found if _is_numeric(item)}

    def shape(item: Any) -> tuple[int, ...]:
        if "MATLAB_sparse" in item.attrs:
            return int(attribute(item, "MATLAB_sparse")), len(member(source, item, "jc")) - 1
        return item.shape[::-1] if "MATLAB_class" in item.attrs else item.shape  # MATLAB stores by column

    def read(name: str) -> np.ndarray:
        item = arrays[name]
        if "MATLAB_sparse" not in item.attrs:
            return load(source, item).T if "MATLAB_class" in item.attrs else load(source, item)
        source.limit(math.prod(max(side, 1) for side in shape(item)), MAX_CELLS, "cells")
        dense = np.zeros(shape(item))
        if "data" in item:  # which a matrix of zeros lacks
            values, rows, starts = (load(source, member(source, item, key)) for key in ("data", "ir", "jc"))
            dense[rows, np.searchsorted(starts, np.arange(len(rows)), "right") - 1] = values
        return dense

    return {name: shape(item) for name, item in arrays.items()}, read


def _walk(source: Source, item: Any, name: str, depth: int) -> Iterator[tuple[str, Any]]:
    import h5py

    yield name, item
    if depth > _DEEPEST or "MATLAB_sparse" in item.attrs:
        return
    if isinstance(item, h5py.Group):
        for key in item:
            if not key.startswith("#") and isinstance(item.get(key, getlink=True), h5py.HardLink):
                yield from _walk(source, item[key], f"{name}.{key}" if name else key, depth + 1)
    elif isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is h5py.Reference:
        owner, _, field = name.rpartition(".")
        for k, reference in enumerate(load(source, item).flat, 1):
            # A cell has a class. The field of an array of structs has none.
            path = f"{name}{{{k}}}" if "MATLAB_class" in item.attrs else f"{owner}({k}).{field}"
            yield from _walk(source, item.file[reference], path, depth + 1)


def _is_numeric(item: Any) -> bool:
    kind = text(attribute(item, "MATLAB_class", "double"))
    if not kind.startswith(("double", "single", "logical", "int", "uint")) or "MATLAB_empty" in item.attrs:
        return False
    return "MATLAB_sparse" in item.attrs or (bool(getattr(item, "shape", ())) and item.dtype.kind in "biuf")
