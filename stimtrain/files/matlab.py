"""Checks on a version 5 .mat file, whose unpacked size is not declared, and whose damage can crash SciPy."""

import struct
import zlib

from stimtrain.files.source import MAX_BYTES, Source

_HEADER_BYTES, _TAG_BYTES = 128, 8
_COMPRESSED = 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_SPARSE_CLASS, _LAST_NUMERIC_CLASS, _COMPLEX_FLAG = 5, 15, 0x800


def check_variables(source: Source) -> None:
    data, position, room = source.data, _HEADER_BYTES, MAX_BYTES
    order = {b"IM": "<", b"MI": ">"}.get(data[position - 2 : position])
    if b"\0" in data[:4]:  # version 4, which is not compressed
        return
    if order is None:
        raise ValueError("no byte order in the header")
    while position < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        position += _TAG_BYTES + size
        content = data[position - size : position]
        if kind == _COMPRESSED:
            content = zlib.decompressobj().decompress(content, room + 1)
            room -= len(content)
            source.limit(MAX_BYTES - room, MAX_BYTES, "bytes when unpacked")
            content = content[_TAG_BYTES:]
        _check_parts(content, order)


def _check_parts(variable: bytes, order: str) -> None:
    """A numeric variable is its flags, shape, name, two index arrays if sparse, and its values."""
    (flags,) = struct.unpack_from(f"{order}I", variable, _TAG_BYTES)
    if not _SPARSE_CLASS <= flags & 0xFF <= _LAST_NUMERIC_CLASS:
        return  # never loaded
    position = 2 * _TAG_BYTES
    for _ in range(3 + 2 * (flags & 0xFF == _SPARSE_CLASS) + bool(flags & _COMPLEX_FLAG)):
        kind, size = struct.unpack_from(f"{order}II", variable, position)
        if kind >> 16:  # up to four bytes, stored within the tag
            kind, size = kind & 0xFFFF, 0
        position += _TAG_BYTES + size
        if kind not in _PLAIN_TYPES or position > len(variable):
            raise ValueError("a variable's parts are not in order")
        position += -size % 8
