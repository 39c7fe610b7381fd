"""A run's folder: one process at a time, and every file either whole or as it was before."""

import io
import json
import math
import pickle
import re
import shutil
import traceback
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from stimtrain.errors import InputError, redacted
from stimtrain.rig.durable import PATIENCE, make_folder, replacing, sync_folder
from stimtrain.rig.journal import Journal
from stimtrain.runs.migration import FORMAT_VERSION, upgrade_checkpoint

CHECKPOINT, COPIES, EARLIER, EVENTS = "checkpoint.pt", "copied_inputs", "earlier_run", "events.out.tfevents."
MAY_CHANGE = ("cycles", "minutes", "device", "limits.allow_runaway")  # when a run is resumed
OWN_FILES = (
    *("result.json", "run.json", "config.yaml", "report.html", "error.txt", "journal.bin", CHECKPOINT),
    *("network.npz", "protocol.npz", "history.npz", "task.npz", "activation.npz", "multirun.yaml"),
    *(COPIES, EARLIER),
)


class RunFolder:
    """`patience` is how many seconds to wait for a file that another program holds open."""

    def __init__(self, path: str | Path, patience: float = PATIENCE) -> None:
        self.path, self._patience = Path(path), patience
        self._lock_file = self.path / ".lock"

    def holds_run(self, besides: tuple[str, ...] = ()) -> bool:
        return any((self.path / name).exists() for name in OWN_FILES if name not in besides)

    def refuse_links(self) -> None:
        """A run writes no links, and one in a shared folder could have any file read, cut or copied."""
        pending = [self._lock_file, *self.event_files(), *(self.path / name for name in OWN_FILES)]
        while pending:
            path = pending.pop()
            if path.is_symlink():
                raise InputError(
                    f"{path} is a link to {str(path.readlink())!r}, and a run's files must be in its folder: "
                    "if that is the right file, put a copy of it in the link's place"
                )
            if path.is_dir():
                pending += path.iterdir()

    def is_in_use(self) -> bool:
        try:
            if self._lock_file.exists():
                with FileLock(self._lock_file, blocking=False):
                    pass
        except Timeout:
            return True
        except OSError:  # a folder that we may not write to
            pass
        return False

    @contextmanager
    def claim(self, resume: bool) -> Iterator["RunFolder"]:
        """Hold the folder for this process. The system lets go of it if the process is killed."""
        lock = FileLock(self._lock_file, timeout=0.5)  # a reader may be testing the lock
        try:
            self.refuse_links()
            make_folder(self.path)
            sync_folder(self.path.absolute().parent)  # Hydra may have just made it
            if resume or not self.holds_run():
                lock.acquire()
        except Timeout:
            raise InputError(f"{self.path} is in use by a run that is still going") from None
        except OSError as error:
            raise InputError(f"cannot write to {self.path}: {error.strerror}") from error
        try:
            if not resume and self.holds_run():
                raise InputError(f"{self.path} already holds a run: resume it, or choose another folder")
            yield self
        finally:
            lock.release()

    def discard(self) -> None:
        """Remove all that a run wrote, and nothing else."""
        for name in (COPIES, EARLIER):
            shutil.rmtree(self.path / name, ignore_errors=True)
        for file in (*(self.path / name for name in OWN_FILES), *self.event_files()):
            file.unlink(missing_ok=True)
        with suppress(OSError):
            self._lock_file.unlink()

    def event_files(self) -> list[Path]:
        return list(self.path.glob(f"{EVENTS}*.stimtrain"))

    def journal(self, n_neurons: int, n_electrodes: int | None = None) -> Journal:
        return Journal(self.path / "journal.bin", n_neurons, n_electrodes)

    def write_bytes(self, name: str, content: bytes) -> None:
        with replacing(self.path / name, patience=self._patience) as stream:
            stream.write(content)

    def write_traceback(self, error: BaseException) -> None:
        text = redacted("".join(traceback.format_exception(error)))
        with suppress(OSError):  # the error itself is on its way to the user
            self.write_bytes("error.txt", text.encode(errors="replace"))

    def overwrite_status(self, status: str) -> None:
        """Put `status` in place of "running" in result.json. It needs no new space on the disk."""
        with suppress(OSError), (self.path / "result.json").open("r+b") as stream:
            if old := re.search(rb'\n  "status": "running",\n', stream.read()):
                stream.seek(old.start())
                stream.write(f'"status":"{status}",'.encode().ljust(len(old[0])))

    def write_status(self, result: Mapping[str, Any], about: Mapping[str, Any]) -> None:
        """Store the `result` of a run that is not under way, and `about` if it has no run.json yet."""
        if not (self.path / "run.json").exists():
            self.write_json("run.json", about)
        self.write_json("result.json", result)

    def write_json(self, name: str, content: Mapping[str, Any]) -> None:
        text = json.dumps(plain({"format_version": FORMAT_VERSION, **content}), indent=2, allow_nan=False)
        self.write_bytes(name, f"{text}\n".encode())

    def write_arrays(self, name: str, arrays: Mapping[str, Any]) -> None:
        # The task's stimuli are mostly zeros, and are written once. The others are rewritten at every save.
        save = np.savez_compressed if name == "task.npz" else np.savez
        with replacing(self.path / name, patience=self._patience) as stream:
            save(stream, allow_pickle=False, format_version=FORMAT_VERSION, **arrays)

    def write_state(self, state: Mapping[str, Any]) -> None:
        import torch

        content = io.BytesIO()  # torch would hide why a write to the file failed
        torch.save({"format_version": FORMAT_VERSION, **state}, content)
        self.write_bytes(CHECKPOINT, content.getvalue())

    def read_state(self, device: str = "cpu", simulator: Any = None) -> dict[str, Any] | None:
        """Return the checkpoint, if any. The `simulator` fills in what an old one lacks of its state."""
        import torch

        file = self.path / CHECKPOINT
        if not file.exists():
            return None
        try:
            state = torch.load(file, map_location=device, weights_only=True)
        except (RuntimeError, OSError, EOFError, ValueError, LookupError, pickle.UnpicklingError) as error:
            way_on = (
                "journal.bin has every trial, so only the curves so far are lost"
                if (self.path / "journal.bin").exists()
                else "the simulation starts again from its beginning"
            )
            raise InputError(
                f"{file} is damaged, or holds more than tensors and plain containers. Nothing was changed. "
                f"Put back a copy of it, or else move it away and resume: {way_on}"
            ) from error
        check_version(state.get("format_version") if isinstance(state, dict) else None, file)
        return upgrade_checkpoint(state, simulator)


def read_file(file: Path) -> dict[str, Any]:
    """A stored .json or .npz file; empty if there is none."""
    if not file.is_file():
        return {}
    try:
        if file.suffix == ".json":
            content = dict(json.loads(file.read_text(encoding="utf-8")))
            version = content.get("format_version")
        else:
            with np.load(file, allow_pickle=False) as arrays:
                content = dict(arrays)
            version = content.pop("format_version", None)
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{file} is damaged: {error}") from error
    check_version(version, file)
    return content


def check_version(version: Any, file: Path) -> None:
    if not isinstance(version, int | np.ndarray):
        raise InputError(f"{file} was not written by stimtrain: it has no format version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{file} has format {version}, and this release reads up to {FORMAT_VERSION}: upgrade stimtrain"
        )


def plain(value: Any) -> Any:
    """`value` as strict JSON holds it: what is not finite becomes None."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    return value if value is None or isinstance(value, int | str) else str(value)
