"""Opening a user's file: its bytes, what kind it is, and the limits on its size."""

import bz2
import gzip
import io
import logging
import lzma
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from typing import Any, Literal

from stimtrain.errors import InputError
from stimtrain.files.tables.cells import listed

log = logging.getLogger(__name__)

MAX_BYTES = 256 * 2**20  # on disk, and again once unpacked
MAX_NEURONS = 4000
MAX_ROWS = 1_000_000
MAX_CELLS = 17_000_000  # the largest matrix, with its labels

Format = Literal["text", "xlsx", "xls", "npy", "npz", "mat"]
ARRAY_FORMATS = ("npy", "npz", "mat")

_COMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_UNSUPPORTED = {
    **dict.fromkeys(_COMPRESSORS, "is compressed twice; unpack it first"),
    **dict.fromkeys((b"PAR1\x15", b"ARROW1\0"), "is a Parquet or Feather file; save the table as CSV"),
    b"MATLAB 7.": "is a MATLAB 7.3 file; save it again with save(..., '-v7')",
    b"\x89HDF": "is an HDF5 file; save the matrix as .npy or CSV",
    **dict.fromkeys(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        "is a pickle, which could run code and is never opened; save it with numpy.save or as CSV",
    ),
}


@dataclass(frozen=True)
class Source:
    """A file's content. `entry` names the sheet or array that is meant, where it holds several."""

    path: Path
    data: bytes
    format: Format
    entry: str | None = None
    suffix: str = ""  # in lower case, and of the file inside if this one is compressed

    def error(self, cause: str, row: int | None = None) -> InputError:
        return InputError(f"{self.path}{'' if row is None else f', row {row}'}: {cause}")

    def report(self, understood: str, ignored: Sequence[str] = ()) -> None:
        """End a read with one line. It is a warning if part of the file was left out."""
        if ignored:
            log.warning("%s: %s; ignored %s.", self.path, understood, "; ".join(ignored))
        else:
            log.info("%s: %s.", self.path, understood)

    def limit(self, amount: int, most: int, unit: str) -> None:
        if amount > most:
            raise self.error(f"is too large: {amount:,} {unit} or more, and the limit is {most:,}")

    def choose(self, present: list[str], suitable: list[str], what: str) -> str:
        """The entry that was asked for, or else the only suitable one."""
        if self.entry is not None:
            if self.entry not in present:
                raise self.error(f"has no entry {self.entry!r}, only {listed(present)}")
            return self.entry
        if len(suitable) > 1:
            raise self.error(
                f"holds more than one {what} ({listed(suitable)}); name one with task.entry or "
                "connectome.entry"
            )
        if not suitable:
            raise self.error(f"holds no {what}" + (f" among {listed(present)}" if present else ""))
        return suitable[0]

    @contextmanager
    def parsing(self) -> Iterator[None]:
        """For calls into other libraries' parsers, which raise all manner of errors on a damaged file."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            raise self.error(f"is damaged or cut short ({type(error).__name__}: {error})") from error


@contextmanager
def reading_again() -> Iterator[None]:
    """Keep a second read of a file from repeating what was understood."""
    log.addFilter(drop := lambda record: False)
    try:
        yield
    finally:
        log.removeFilter(drop)


def open_source(path: str | Path, entry: str | None = None) -> Source:
    """The format goes by the content, since extensions are often wrong."""
    path = Path(str(path)).expanduser()
    unread = Source(path, b"", "text")
    try:
        if not path.is_file():
            raise unread.error("is not a file" if path.exists() else "no such file")
        unread.limit(path.stat().st_size, MAX_BYTES, "bytes")
        data = path.read_bytes()
    except OSError as error:
        raise unread.error(f"cannot be read ({error.strerror})") from error
    source = _unpacked(Source(path, data, "text", None if entry is None else str(entry), path.suffix.lower()))
    return replace(source, format=_format(source))


def _unpacked(source: Source) -> Source:
    """Return the file inside a compressed file or a plain zip archive, and any other file as it is."""
    for magic, opener in _COMPRESSORS.items():
        if source.data.startswith(magic):
            data = bytearray()
            with source.parsing(), opener(io.BytesIO(source.data)) as stream:
                while block := stream.read(2**20):
                    data += block
                    source.limit(len(data), MAX_BYTES, "bytes when unpacked")
            return replace(source, data=bytes(data), suffix=PurePath(source.path.stem).suffix.lower())
    if not source.data.startswith(_ZIP) or _zipped_format(source, names := _members(source)):
        return source
    tables = [name for name in names if not PurePath(name).name.lower().startswith(("readme", "licen"))]
    # With one file inside, the entry is left to name its sheet or array.
    name = tables[0] if len(tables) == 1 else source.choose(names, tables, "file")
    with source.parsing(), zipfile.ZipFile(io.BytesIO(source.data)) as archive, archive.open(name) as member:
        content = member.read(MAX_BYTES)
    entry = source.entry if len(tables) == 1 else None
    return replace(source, data=content, entry=entry, suffix=PurePath(name).suffix.lower())


def _members(source: Source) -> list[str]:
    """Return the names of the files in a zip archive that is within the limit, without macOS's additions."""
    with source.parsing(), zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        members = archive.infolist()
    # zipfile stops inflating at the declared size, so a member cannot understate it. Its other
    # methods inflate a whole block at once, and neither NumPy nor Excel writes them.
    source.limit(sum(member.file_size for member in members), MAX_BYTES, "bytes when unpacked")
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise source.error("is an archive with an unusual compression; unpack it first")
    if any(member.flag_bits & 1 for member in members):
        raise source.error("is an archive with a password; unpack it first")
    names = [member.filename for member in members if not member.filename.startswith("__MACOSX/")]
    return [name for name in names if not name.endswith(("/", ".DS_Store"))]


def _zipped_format(source: Source, names: list[str]) -> Format | None:
    if {"mimetype", "xl/workbook.bin", "word/document.xml"} & set(names):
        raise source.error("is an office document, but not .xlsx; save it as .xlsx or CSV")
    if "xl/workbook.xml" in names:
        return "xlsx"
    return "npz" if all(name.endswith(".npy") for name in names) else None


def _format(source: Source) -> Format:
    data = source.data
    for magic, cause in _UNSUPPORTED.items():
        if data.startswith(magic):
            raise source.error(cause)
    if data.startswith(b"\x93NUMPY"):
        return "npy"
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        return "xls"
    if data.startswith(b"MATLAB 5.0") or (source.suffix == ".mat" and b"\0" in data[:4]):
        return "mat"
    if data[257:263] in (b"ustar\0", b"ustar "):
        raise source.error("is a tar archive; unpack it first")
    if not data.startswith(_ZIP):
        return "text"
    if zipped := _zipped_format(source, _members(source)):
        return zipped
    raise source.error("is an archive within an archive; unpack it first")
