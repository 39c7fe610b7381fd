"""The check that comes before any XML is parsed."""

from contextlib import suppress
from typing import IO, Any
from xml.parsers import expat

from stimtrain.files.tables.source import Source


def refuse_entities(source: Source, stream: IO[Any]) -> None:
    """Refuse XML that declares an entity, which can expand without bound or pull in another file.

    Declarations precede the first element, so the rest is not read. What is not XML is let through.
    """
    elements: list[str] = []

    def refuse(name: str, *_: object) -> None:
        raise source.error(f"declares the XML entity {name!r}, and entities are never expanded")

    parser = expat.ParserCreate()
    parser.EntityDeclHandler = refuse
    parser.StartElementHandler = lambda name, _: elements.append(name)
    size = 2**12
    with suppress(expat.ExpatError):
        while not elements and (block := stream.read(size)):
            parser.Parse(block)
            size *= 2  # expat scans an unfinished comment again with each block
