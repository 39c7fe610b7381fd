"""Opening a user's file: its bytes, what kind it is, and the limits on its size."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from stimtrain.errors import InputError
from stimtrain.files.cells import listed

MAX_BYTES = 256 * 2**20  # on disk, and again once unpacked
MAX_NEURONS = 4000
MAX_ROWS = 1_000_000
MAX_CELLS = 17_000_000  # the largest matrix, with its labels

Format = Literal["text", "xlsx", "npy", "npz", "mat"]

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "is an old or password-protected Excel file; save it as plain .xlsx or CSV",
    b"\x1f\x8b": "is compressed with gzip; unpack it first",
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

    def error(self, cause: str, row: int | None = None) -> InputError:
        return InputError(f"{self.path}{'' if row is None else f', row {row}'}: {cause}")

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
    return Source(path, data, _format(data, unread), None if entry is None else str(entry))


def _format(data: bytes, source: Source) -> Format:
    for magic, cause in _UNSUPPORTED.items():
        if data.startswith(magic):
            raise source.error(cause)
    if data.startswith(b"\x93NUMPY"):
        return "npy"
    if data.startswith(b"MATLAB 5.0") or (source.path.suffix.lower() == ".mat" and b"\0" in data[:4]):
        return "mat"
    if not data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "text"
    with source.parsing(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
    # zipfile stops inflating at the declared size, so a member cannot understate it. Its other
    # methods inflate a whole block at once, and neither NumPy nor Excel writes them.
    source.limit(sum(member.file_size for member in members), MAX_BYTES, "bytes when unpacked")
    if all(member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        if any(member.filename == "xl/workbook.xml" for member in members):
            return "xlsx"
        if all(member.filename.endswith(".npy") for member in members):
            return "npz"
    raise source.error("is an archive, but neither .xlsx nor .npz; save it as one of them or as CSV")
