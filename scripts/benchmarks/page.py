"""Rewrites the marked tables of a Markdown page, and nothing else in it."""

import re
from pathlib import Path

from stimtrain.errors import InputError


def rewrite(source: Path, target: Path, tables: dict[str, str]) -> None:
    """Put each table between its `<!-- table NAME -->` and the next `<!-- end -->`."""
    text = source.read_text(encoding="utf-8")
    for name, table in tables.items():
        opening = f"<!-- table {name} -->"
        found = re.search(f"{re.escape(opening)}((?:(?!<!--).)*)<!-- end -->", text, re.DOTALL)
        if not found:
            raise InputError(f"{source} has no place for a table: add {opening} and <!-- end -->")
        text = f"{text[: found.start(1)]}\n\n{table}\n\n{text[found.end(1) :]}"
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.partial")
    draft.write_text(text, encoding="utf-8")
    draft.replace(target)
