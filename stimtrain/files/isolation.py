"""A worker process for SciPy's and HDF5's parsers, which a damaged file can crash or hang."""

import faulthandler
import sys
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack
from multiprocessing import TimeoutError as TimedOut
from typing import Any

import psutil
from joblib import Parallel, delayed

PATIENCE = 30.0  # seconds, and one more for each megabyte


def isolated(parse: Callable[[], Any], size: int) -> Any:
    """Return `parse()` for a file of `size` bytes when unpacked. The worker is kept for the next file."""
    try:
        workers = Parallel(2, backend="loky", timeout=PATIENCE + size / 1e6)  # 1 would be this process
        (result,) = workers([delayed(_result_or_error)(parse, 2**29 + 10 * size)])
    except (BrokenExecutor, TimedOut):
        raise ValueError("its parser crashed or hung") from None
    if isinstance(result, MemoryError):
        raise ValueError("it declares far more values than it holds")
    if isinstance(result, Exception):
        raise result
    return result


def _result_or_error(parse: Callable[[], Any], most_bytes: int) -> Any:
    faulthandler.disable()  # a crash ends in a refusal, which needs no dump
    with ExitStack() as undo:
        if sys.platform == "linux":  # SciPy allocates whatever size a file declares, and only Linux stops it
            process = psutil.Process()
            soft, hard = process.rlimit(psutil.RLIMIT_AS)
            undo.callback(process.rlimit, psutil.RLIMIT_AS, (soft, hard))
            wanted = process.memory_info().vms + most_bytes
            process.rlimit(psutil.RLIMIT_AS, (min(wanted, soft) if soft > 0 else wanted, hard))
        try:
            return parse()
        except Exception as error:  # if it were raised, joblib would restart its workers
            return error
