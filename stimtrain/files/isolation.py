"""A worker process for SciPy's and HDF5's parsers, which a damaged file can crash or hang."""

import faulthandler
import io
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress
from multiprocessing import TimeoutError as TimedOut
from pathlib import Path
from typing import Any

import psutil
from joblib import Parallel, delayed

PATIENCE = 30.0  # seconds, and one more for each megabyte
_MOST_TEXTS = 10**6  # in a dataset that is tried


def isolated(parse: Callable[..., Any], size: int, *arguments: Any) -> Any:
    """Return `parse(*arguments)` for a file of `size` bytes. The worker is kept for the next file."""
    try:
        workers = Parallel(2, backend="loky", timeout=PATIENCE + size / 1e6)  # 1 would be this process
        (result,) = workers([delayed(_result_or_error)(parse, *arguments)])
    except (BrokenExecutor, TimedOut):
        raise ValueError("its parser crashed or hung") from None
    if isinstance(result, Exception):
        raise result
    return result


def _result_or_error(parse: Callable[..., Any], *arguments: Any) -> Any:
    """joblib would restart its workers after an error that is raised."""
    faulthandler.disable()  # a crash ends in a refusal, which needs no dump
    try:
        return parse(*arguments)
    except Exception as error:
        return error


def load_matlab(data: bytes, unpacked_size: int) -> dict[str, Any]:
    import scipy.io

    # The warnings are about the names of MATLAB's own objects.
    with warnings.catch_warnings(action="ignore"), _memory_limit(2**29 + 10 * unpacked_size):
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

    with h5py.File(path, "r") as file:
        visit("", file)
        file.visititems(visit)


@contextmanager
def _memory_limit(extra_bytes: int) -> Iterator[None]:
    """SciPy allocates whatever size a file declares. Only Linux can stop that."""
    if sys.platform != "linux":
        yield
        return
    process = psutil.Process()
    soft, hard = process.rlimit(psutil.RLIMIT_AS)
    wanted = process.memory_info().vms + extra_bytes
    process.rlimit(psutil.RLIMIT_AS, (min(wanted, soft) if soft > 0 else wanted, hard))
    try:
        yield
    except MemoryError:
        raise ValueError("it declares far more values than it holds") from None
    finally:
        process.rlimit(psutil.RLIMIT_AS, (soft, hard))
