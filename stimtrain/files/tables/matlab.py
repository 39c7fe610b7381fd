"""Checks on a version 5 .mat file, whose unpacked size is not declared, and whose damage can crash SciPy."""

import struct
import zlib
from collections.abc import Iterator
from itertools import count, islice
from typing import NamedTuple

from stimtrain.files.tables.source import MAX_BYTES, Source

_HEADER_BYTES, _TAG_BYTES = 128, 8
_TEXT, _MATRIX, _COMPRESSED = 1, 14, 15
_CELL_CLASS, _STRUCT_CLASS = 1, 2
_DEEPEST, _LONGEST_NAME, _MOST_ARRAYS = 8, 600, 100_000
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_SPARSE_CLASS, _LAST_NUMERIC_CLASS, _OBJECT_CLASS, _COMPLEX_FLAG = 5, 15, 17, 0x800


def numeric_variables(source: Source) -> tuple[bytes, list[str]]:
    """Return the file with only its numeric variables, and the names of the others.

    SciPy cannot even list a file that holds a MATLAB string, table or other object.
    """
    if (order := _byte_order(source)) is None:
        return source.data, []
    kept, skipped = [source.data[:_HEADER_BYTES]], []
    for stored, content in _variables(source, order):
        name, is_numeric = _identify(content, order)
        if name and is_numeric:  # the one without a name holds the objects' data
            kept.append(stored)
        elif name:
            skipped.append(name)
    return b"".join(kept), skipped


def flattened(source: Source) -> bytes:
    """Return a file whose variables are this one's numeric arrays, those in structs and cells included.

    Each is named as MATLAB would index it, such as `data{2}.counts`.
    """
    if (order := _byte_order(source)) is None:
        return source.data
    kept = [source.data[:_HEADER_BYTES]]
    for _, content in _variables(source, order):
        if name := _identify(content, order)[0]:
            for leaf in _leaves(memoryview(content), name, order):
                kept.append(leaf)
                source.limit(len(kept) - 1, _MOST_ARRAYS, "arrays")
    return b"".join(kept)


def _byte_order(source: Source) -> str | None:
    """Return None for version 4, which has neither compression nor objects."""
    if b"\0" in source.data[:4]:
        return None
    if order := {b"IM": "<", b"MI": ">"}.get(source.data[_HEADER_BYTES - 2 : _HEADER_BYTES]):
        return order
    raise ValueError("no byte order in the header")


def _variables(source: Source, order: str) -> Iterator[tuple[bytes, bytes]]:
    """Yield each variable as it is stored, and its unpacked content."""
    data, position, room = source.data, _HEADER_BYTES, MAX_BYTES
    while position < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        stored = data[position : position + _TAG_BYTES + size]
        position += len(stored)
        content = stored[_TAG_BYTES:]
        if kind == _COMPRESSED:
            content = zlib.decompressobj().decompress(content, room + 1)
            room -= len(content)
            source.limit(MAX_BYTES - room, MAX_BYTES, "bytes when unpacked")
            content = content[_TAG_BYTES:]
        yield stored, content


def _leaves(variable: memoryview, name: str, order: str, depth: int = 0) -> Iterator[bytes]:
    """Yield each numeric array in a variable as a variable of its own."""
    if not variable or depth > _DEEPEST:
        return
    category = struct.unpack_from(f"{order}I", variable, _TAG_BYTES)[0] & 0xFF
    parts = _parts(variable, order)
    if _identify(variable, order)[1]:
        _, shape, old_name = islice(parts, 3)
        label = _tagged(_TEXT, name.encode("latin-1"), order)
        yield _tagged(_MATRIX, b"".join([variable[: shape.end], label, variable[old_name.end :]]), order)
    elif category in (_CELL_CLASS, _STRUCT_CLASS):
        _, shape, _ = islice(parts, 3)
        paths: Iterator[str] = (f"{name}{{{k}}}" for k in count(1))
        if category == _STRUCT_CLASS:
            (width,), text = struct.unpack(f"{order}i", next(parts).data), bytes(next(parts).data)
            fields = [text[k : k + width].split(b"\0")[0] for k in range(0, len(text), max(width, 1))]
            if not fields:
                return
            is_one = set(struct.iter_unpack(f"{order}i", shape.data)) == {(1,)}
            owners = [name] if is_one else (f"{name}({k})" for k in count(1))
            paths = (f"{owner}.{field.decode('latin-1')}" for owner in owners for field in fields)
        for part, path in zip(parts, paths, strict=False):
            yield from _leaves(part.data, path[:_LONGEST_NAME], order, depth + 1)


def _tagged(kind: int, data: bytes, order: str) -> bytes:
    return struct.pack(f"{order}II", kind, len(data)) + data + bytes(-len(data) % 8)


class _Part(NamedTuple):
    kind: int
    data: memoryview
    end: int  # where the next one starts


def _parts(variable: bytes | memoryview, order: str) -> Iterator[_Part]:
    """Yield the parts of a variable. The first, its flags, has a fixed size whatever its tag says."""
    view, position = memoryview(variable), 2 * _TAG_BYTES
    yield _Part(0, view[_TAG_BYTES:position], position)
    while position < len(view):
        kind, size = struct.unpack_from(f"{order}II", view, position)
        start = position + _TAG_BYTES
        position = start + size + -size % 8
        if kind >> 16:  # up to four bytes, stored within the tag
            kind, size, start, position = kind & 0xFFFF, min(kind >> 16, 4), start - 4, start
        if start + size > len(view):
            raise ValueError("a variable's parts are not in order")
        yield _Part(kind, view[start : start + size], position)


def _identify(variable: bytes | memoryview, order: str) -> tuple[str, bool]:
    """Return a variable's name, and whether it is numeric.

    A numeric variable is its flags, shape, name, two index arrays if sparse, and its values.
    An object has no shape before its name.
    """
    (flags,) = struct.unpack_from(f"{order}I", variable, _TAG_BYTES)
    category = flags & 0xFF
    is_numeric = _SPARSE_CLASS <= category <= _LAST_NUMERIC_CLASS
    n_parts = 3 + 2 * (category == _SPARSE_CLASS) + bool(flags & _COMPLEX_FLAG) if is_numeric else 2
    parts = list(islice(_parts(variable, order), 1, 1 + n_parts))
    if len(parts) < n_parts or any(part.kind not in _PLAIN_TYPES for part in parts):
        raise ValueError("a variable's parts are not in order")
    return bytes(parts[category != _OBJECT_CLASS].data).decode("latin-1"), is_numeric
