"""Single cells of a table: what they say, and how to write one that stays text."""

import math
import re
import unicodedata

_ESCAPES = re.compile(r"\x1b\[[0-9;]*[A-Za-z]|[\x00-\x08\x0e-\x1f\x7f\u200b\ufeff]")
_NUMBER = re.compile(r"([+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:e[+-]?[0-9]+)?) ?(%?)")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {ord("\N{MINUS SIGN}"): ord("-")}
_WORDS = {"0": 0.0, "1": 1.0, "false": 0.0, "true": 1.0}


def tidy(cell: str) -> str:
    """Without padding, control codes or repeated spaces, and with accents and wide letters in one form."""
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFC", _ESCAPES.sub("", cell)).translate(_FULL_WIDTH)
    return " ".join(cell.split())


def number(cell: str) -> float | None:
    """The finite number in a tidy cell, with a decimal point or comma; None if there is none."""
    cell = cell.lower()
    if cell in _WORDS:
        return _WORDS[cell]
    if not (match := _NUMBER.fullmatch(cell)):
        return None
    value = float(match[1].replace(",", ".")) / (100 if match[2] else 1)
    return value if math.isfinite(value) else None


def is_text(cell: str) -> bool:
    return bool(cell) and number(cell) is None


def shown(cell: str) -> str:
    """Quoted and short enough for a message."""
    return repr(cell if len(cell) <= 40 else cell[:37] + "...")


def listed(cells: list[str], most: int = 8) -> str:
    rest = f" and {len(cells) - most} more" if len(cells) > most else ""
    return ", ".join(map(shown, cells[:most])) + rest


def as_text(name: str) -> str:
    """`name`, with an apostrophe in front if a spreadsheet would run it as a formula."""
    risky = name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r", "\n"))
    return f"'{name}" if risky else name
