"""Opening a user's file: its bytes, its format, and the limits on its size."""

import bz2
import gzip
import io
import json
import logging
import lzma
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path, PurePath
from typing import Any

from stimtrain.errors import InputError
from stimtrain.files.cells import listed

log = logging.getLogger(__name__)

MAX_BYTES = 2**30  # on disk, and again once unpacked
MAX_CELLS = 17_000_000  # that are kept of a table: the largest matrix, with its labels
MAX_NEURONS = 4000
ARRAY_FORMATS = ("npy", "npz", "mat", "hdf5")

_HDF5, _ZIP = (b"\x89HDF\r\n", b"MATLAB 7.3"), b"PK\x03\x04"
_FORMATS = {b"\x93NUMPY": "npy", b"MATLAB 5.0": "mat", b"\xd0\xcf\x11\xe0": "xls"}
_COMPRESSORS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_COMPRESSORS |= {b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)}


@dataclass(frozen=True)
class Source:
    """A file's unpacked content. An HDF5 file has no `data`, since it is read in parts."""

    path: Path
    data: bytes = b""
    format: str = "text"  # or xlsx, xls, or one of ARRAY_FORMATS
    entry: str | None = None  # the sheet or array that the user named
    suffix: str = ""  # in lower case, and of the file inside if this one is packed

    @cached_property
    def text(self) -> str:
        """The content, with every line ending in a newline alone."""
        try:
            text = self.data.decode(json.detect_encoding(self.data))  # UTF-8, -16 or -32, marked or not
        except UnicodeDecodeError:
            text = self.data.decode("cp1252", "backslashreplace")
        if "\0" in text:
            raise self.error(
                "is neither text nor .xlsx, .xls, .npy, .npz or .mat; unpack it, or save it as CSV"
            )
        return text.replace("\r\n", "\n").replace("\r", "\n")

    def error(self, cause: str, row: int | None = None) -> InputError:
        return InputError(f"{self.path}{f', row {row}' if row else ''}: {cause}")

    def report(self, understood: str, ignored: Sequence[str] = ()) -> None:
        """End a read with one line. It is a warning if part of the file was left out."""
        rest = f"; ignored {'; '.join(ignored)}" if ignored else ""
        log.log(logging.WARNING if ignored else logging.INFO, "%s: %s%s.", self.path, understood, rest)

    def limit(self, amount: int, most: int, unit: str) -> None:
        if amount > most:
            raise self.error(f"is too large: {amount:,} {unit} or more, and the limit is {most:,}")

    def choose(self, present: list[str], suitable: list[str], what: str) -> str:
        """Return the entry that was asked for, or else the only suitable one."""
        if self.entry is not None and self.entry not in present:
            raise self.error(f"has no entry {self.entry!r}, only {listed(present)}")
        if self.entry is None and len(suitable) > 1:
            options = "task.entry, connectome.entry or --entry"
            raise self.error(f"holds more than one {what} ({listed(suitable)}); name one with {options}")
        if self.entry is None and not suitable:
            raise self.error(f"holds no {what}" + (f" among {listed(present)}" if present else ""))
        return suitable[0] if self.entry is None else self.entry

    @contextmanager
    def parsing(self) -> Iterator[None]:
        """Guard a call to another library's parser, which may raise any error on a damaged file."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            raise self.error(f"is damaged or cut short ({type(error).__name__}: {error})") from error


def open_source(path: str | Path, entry: str | None = None) -> Source:
    """Read and unpack a file. Its format goes by its content, since extensions are often wrong."""
    path = Path(str(path)).expanduser()
    source = Source(path, entry=None if entry is None else str(entry), suffix=path.suffix.lower())
    try:
        if not path.is_file():
            raise source.error("is not a file" if path.exists() else "no such file")
        with path.open("rb") as stream:
            if stream.peek().startswith(_HDF5):
                return replace(source, format="hdf5")
            source.limit(path.stat().st_size, MAX_BYTES, "bytes")
            source = replace(source, data=stream.read())
    except OSError as error:
        raise source.error(f"cannot be read ({error.strerror})") from error
    with source.parsing():
        source = _unpacked(source)
        return replace(source, format=_format(source))


def _unpacked(source: Source) -> Source:
    """Return the file inside a compressed file or a plain zip archive, and any other file as it is."""
    for magic, opener in _COMPRESSORS.items():
        if source.data.startswith(magic):
            stream, unpacked = opener(io.BytesIO(source.data)), io.BytesIO()
            while unpacked.write(stream.read(2**20)):
                source.limit(unpacked.tell(), MAX_BYTES, "bytes when unpacked")
            return replace(source, data=unpacked.getvalue(), suffix=PurePath(source.path.stem).suffix.lower())
    if not source.data.startswith(_ZIP) or _zipped_format(source):
        return source
    archive = zipfile.ZipFile(io.BytesIO(source.data))
    names = [name for name in archive.namelist() if not name.endswith("/")]
    tables = [name for name in names if not PurePath(name.lower()).name.startswith((".", "readme", "licen"))]
    # With one file inside, the entry is left to name its sheet or array.
    name, entry = (
        (tables[0], source.entry) if len(tables) == 1 else (source.choose(names, tables, "file"), None)
    )
    data = archive.open(name).read(archive.getinfo(name).file_size)
    return replace(source, data=data, entry=entry, suffix=PurePath(name).suffix.lower())


def _zipped_format(source: Source) -> str | None:
    archive = zipfile.ZipFile(io.BytesIO(source.data))
    source.limit(sum(member.file_size for member in archive.infolist()), MAX_BYTES, "bytes when unpacked")
    names = set(archive.namelist())
    if {"mimetype", "xl/workbook.bin", "word/document.xml"} & names:
        raise source.error("is an office document, but not .xlsx; save it as .xlsx or CSV")
    return "xlsx" if "xl/workbook.xml" in names else "npz" if all(n.endswith(".npy") for n in names) else None


def _format(source: Source) -> str:
    if source.data.startswith(_ZIP) and (zipped := _zipped_format(source)):
        return zipped
    if source.suffix == ".mat" and b"\0" in source.data[:4]:  # version 4 has no mark
        return "mat"
    return next((name for magic, name in _FORMATS.items() if source.data.startswith(magic)), "text")
