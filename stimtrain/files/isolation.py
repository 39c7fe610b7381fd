"""A worker process for SciPy's and HDF5's parsers, which can crash or loop for ever on a damaged file."""

import faulthandler
import io
import warnings
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from multiprocessing import TimeoutError as TimedOut
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed

PATIENCE = 30.0  # seconds, and one more for each megabyte
_MOST_TEXTS = 10**6  # in a dataset that is tried


def isolated(parse: Callable[..., Any], size: int, *arguments: Any) -> Any:
    """Return `parse(*arguments)` for a file of `size` bytes. The worker is kept for the next file."""
    try:
        return Parallel(2, backend="loky", timeout=PATIENCE + size / 1e6)([delayed(parse)(*arguments)])[0]
    except (BrokenExecutor, TimedOut):
        raise ValueError("its parser crashed or hung") from None


def load_matlab(data: bytes) -> dict[str, Any]:
    import scipy.io

    faulthandler.disable()
    with warnings.catch_warnings(action="ignore"):  # about the names of MATLAB's own objects
        return scipy.io.loadmat(io.BytesIO(data))


def try_hdf5(path: Path) -> None:
    """Read a file's attributes and texts, where damage is fatal. Other errors are left to the reader."""
    import h5py

    def visit(_: str, item: Any) -> None:
        for name in item.attrs:
            with suppress(Exception):
                item.attrs[name]
        with suppress(Exception):
            if item.dtype.hasobject and item.size <= _MOST_TEXTS and not (item.external or item.is_virtual):
                item[()]

    faulthandler.disable()
    with h5py.File(path, "r") as file:
        visit("", file)
        file.visititems(visit)
