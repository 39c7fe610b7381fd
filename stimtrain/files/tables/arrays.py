"""Matrices in NumPy's and MATLAB's formats. Shapes are checked first, and nothing is unpickled."""

import io
import math
import zipfile
from collections.abc import Callable
from typing import IO, Any

import numpy as np

from stimtrain.files.tables.matlab import flattened, numeric_variables
from stimtrain.files.tables.source import MAX_BYTES, MAX_CELLS, MAX_NEURONS, Source

_SPARSE_PARTS = {"format", "shape", "data"}  # in every file from scipy.sparse.save_npz
_MATLAB_NUMBERS = ("double", "single", "logical", "sparse", "int", "uint")


def read_array(source: Source) -> tuple[np.ndarray, list[str]]:
    """Return the matrix, and the names of the file's other variables."""
    with source.parsing():
        array, others = {"npy": _npy, "npz": _npz, "mat": _mat}[source.format](source)
    if array.dtype.kind not in "biuf":
        raise source.error(f"holds values of type {array.dtype}, not real numbers")
    with np.errstate(all="ignore"):
        matrix = np.array(array, dtype=float, order="C")
    if not np.isfinite(matrix).all():
        row, column = divmod(int(np.isfinite(matrix).argmin()), len(matrix))
        raise source.error(f"column {column + 1} holds {matrix[row, column]}, not a finite number", row + 1)
    return matrix, others


def array_shapes(source: Source) -> tuple[dict[str, tuple[int, ...]], Callable[[str], np.ndarray]]:
    """Return the shape of each array in a file by its name, and a function that loads one of any shape."""
    import scipy.io

    def opened(name: str) -> IO[bytes]:
        stream = io.BytesIO(source.data)
        return stream if source.format == "npy" else zipfile.ZipFile(stream).open(f"{name}.npy")

    def check(source: Source, shape: tuple[int, ...]) -> None:
        source.limit(math.prod(max(side, 1) for side in shape), MAX_CELLS, "cells")

    def load(name: str) -> np.ndarray:
        with source.parsing():
            if source.format != "mat":
                return _load(source, opened(name), check)
            check(source, shapes[name])
            return _dense(scipy.io.loadmat(io.BytesIO(data), variable_names=[name])[name])

    with source.parsing():
        if source.format == "mat":
            data = flattened(source)
            shapes = {name: shape for name, shape, _ in scipy.io.whosmat(io.BytesIO(data))}
        else:
            members = (
                ["array"] if source.format == "npy" else zipfile.ZipFile(io.BytesIO(source.data)).namelist()
            )
            names = [member.removesuffix(".npy") for member in members]
            shapes = {name: _declared(opened(name))[0] for name in names}
    return shapes, load


def _is_square(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and shape[0] == shape[1] > 1


def _check_shape(source: Source, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or not shape[0] == shape[1] > 0:
        raise source.error(f"expected a square matrix, found shape {shape}")
    source.limit(shape[0], MAX_NEURONS, "neurons")


def _declared(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    npy = np.lib.format
    first_version = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0)(stream)
    return shape, dtype


def _load(source: Source, stream: IO[bytes], check: Callable[..., None] = _check_shape) -> np.ndarray:
    shape, dtype = _declared(stream)
    if dtype.hasobject:
        raise source.error("holds pickled objects, which could run code and are never opened; save numbers")
    check(source, shape)
    source.limit(math.prod(shape) * dtype.itemsize, MAX_BYTES, "bytes when unpacked")
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def _npy(source: Source) -> tuple[np.ndarray, list[str]]:
    return _load(source, io.BytesIO(source.data)), []


def _npz(source: Source) -> tuple[np.ndarray, list[str]]:
    with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        declared = {name.removesuffix(".npy"): _declared(archive.open(name)) for name in archive.namelist()}
        if declared.keys() >= _SPARSE_PARTS:
            size = sum(abs(math.prod(shape)) * dtype.itemsize for shape, dtype in declared.values())
            source.limit(size, MAX_BYTES, "bytes when unpacked")
            return _sparse_npz(source), []
        square = [name for name, (shape, _) in declared.items() if _is_square(shape)]
        name = source.choose([*declared], [*declared] if len(declared) == 1 else square, "square matrix")
        return _load(source, archive.open(f"{name}.npy")), [other for other in declared if other != name]


def _sparse_npz(source: Source) -> np.ndarray:
    import scipy.sparse

    with np.load(io.BytesIO(source.data), allow_pickle=False) as parts:
        _check_shape(source, tuple(parts["shape"].tolist()))
    return _dense(scipy.sparse.load_npz(io.BytesIO(source.data)))


def _dense(matrix: Any) -> np.ndarray:
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # toarray trusts the indices
        if (np.diff(matrix.indptr) < 0).any():  # which check_format skips when the last one is 0
            raise ValueError("a sparse matrix's index pointers decrease")
    return matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)


def _mat(source: Source) -> tuple[np.ndarray, list[str]]:
    import scipy.io

    data, skipped = numeric_variables(source)
    variables = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(io.BytesIO(data))}
    numeric = [name for name, (_, kind) in variables.items() if kind.startswith(_MATLAB_NUMBERS)]
    square = [name for name in numeric if _is_square(variables[name][0])]
    present = [*variables, *skipped]
    name = source.choose(present, numeric if len(numeric) == 1 else square, "square matrix")
    if name not in numeric:
        raise source.error(f"{name!r} is not a matrix of numbers")
    _check_shape(source, variables[name][0])
    matrix = _dense(scipy.io.loadmat(io.BytesIO(data), variable_names=[name])[name])
    return matrix, [other for other in present if other != name]
