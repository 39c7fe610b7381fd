"""How Numba compiles every kernel, and keeps it on disk.

Numba's own cache notices a change only in a kernel's own file, though the kernels that it calls are compiled
into it. It raises an error on a file that is cut short, and two processes can mix up its index.
"""

import hashlib
import inspect
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize

# Reassociation lets sums vectorise. NaN and infinity keep their meaning, so divergence is still seen.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    "nogil": True,
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on its first call, and keep the result on disk if any folder can be written."""
    compiled: Any = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # Numba found no folder
        compiled._cache = _Cache(function)
    return compiled


class _Cache(caching.FunctionCache):
    """A file for each signature, with a checksum over its content and every source in the kernel's folder."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Read on import, since an update may replace them before the kernel is first called.
        sources = sorted(Path(inspect.getfile(function)).parent.glob("*.py"))
        self._stamp = _digest(numba.__version__.encode(), *map(Path.read_bytes, sources))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        file, key = self._entry(sig, target_context.codegen())
        with suppress(OSError):
            checksum, _, content = file.read_bytes().partition(b"\n")
            if checksum.decode(errors="replace") == _digest(key, content):
                return self._impl.rebuild(target_context, pickle.loads(content))
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        if self._impl.check_cachable(data):
            (file, key), content = self._entry(sig, data.codegen), serialize.dumps(self._impl.reduce(data))
            with suppress(OSError):
                self._impl.locator.ensure_cache_path()
                file.write_bytes(f"{_digest(key, content)}\n".encode() + content)

    def _entry(self, sig: Any, codegen: Any) -> tuple[Path, bytes]:
        """Return the file for this signature and processor, and all else that its content depends on."""
        name = _digest(repr(self._index_key(sig, codegen)).encode())[:16]
        return Path(self.cache_path, f"{self._impl.filename_base}.{name}.nbc"), (name + self._stamp).encode()


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()
