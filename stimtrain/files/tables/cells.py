"""Single cells of a table: what they say, and how to write one that stays text."""

import math
import re
import unicodedata
from contextlib import suppress
from functools import lru_cache

import numpy as np

UNCOMPUTED = "=(no stored value)"  # stands for a spreadsheet's formula that was never calculated

_ESCAPES = re.compile(r"\x1b\[[0-9;]*[A-Za-z]|[\x00-\x08\x0e-\x1f\x7f\u200b\ufeff]")
_NUMBER = re.compile(r"([+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:e[+-]?[0-9]+)?) ?(%?)")
_PLAIN_NUMBERS = re.compile(r"[-+.0-9eE]*")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {ord("\N{MINUS SIGN}"): ord("-")}
_WORDS = {"0": 0.0, "1": 1.0, "false": 0.0, "true": 1.0}


def tidy(cell: str) -> str:
    """Without padding, control codes or repeated spaces, and with accents and wide letters in one form."""
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFC", _ESCAPES.sub("", cell)).translate(_FULL_WIDTH)
    return " ".join(cell.split())


def tidy_all(cells: list[str]) -> list[str]:
    """Tidy a row's cells. Most rows need nothing, which one look at the whole row shows."""
    distinct = set(cells)
    joined = "".join(distinct)
    if 2 * len(distinct) > len(cells) and joined.isascii() and joined.isprintable() and " " not in joined:
        return cells
    # A sparse matrix repeats few values, and sharing them saves time and memory.
    tidied = {cell: tidy(cell) for cell in distinct}
    return [*map(tidied.__getitem__, cells)]


@lru_cache(4096)
def number(cell: str) -> float | None:
    """The finite number in a tidy cell, with a decimal point or comma; None if there is none."""
    cell = cell.lower()
    if cell in _WORDS:
        return _WORDS[cell]
    if not (match := _NUMBER.fullmatch(cell)):
        return None
    value = float(match[1].replace(",", ".")) / (100 if match[2] else 1)
    return value if math.isfinite(value) else None


def numbers(cells: list[str]) -> np.ndarray:
    """Return `number` of each cell, with NaN where there is none."""
    distinct, rest = set(cells), cells[1:]  # the first is often a label
    if 2 * len(distinct) > len(cells) and _PLAIN_NUMBERS.fullmatch("".join(rest)):
        with suppress(ValueError):
            values = np.array([number(cells[0]), *[float(cell or "nan") for cell in rest]], dtype=float)
            return np.where(np.isfinite(values), values, np.nan)
    known = {cell: math.nan if (value := number(cell)) is None else value for cell in distinct}
    return np.fromiter(map(known.__getitem__, cells), float, len(cells))


def is_text(cell: str) -> bool:
    return cell not in ("", UNCOMPUTED) and number(cell) is None


def squashed(title: str) -> str:
    """Return only the letters and digits of a title, in lower case."""
    return re.sub(r"[\W_]", "", title.casefold())


def counted(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'s' * (amount != 1)}"


def shown(cell: str) -> str:
    """Quoted and short enough for a message."""
    return repr(cell if len(cell) <= 40 else cell[:37] + "...")


def listed(cells: list[str], most: int = 8) -> str:
    rest = f" and {len(cells) - most} more" if len(cells) > most else ""
    return ", ".join(map(shown, cells[:most])) + rest


def named_columns(titles: list[str], columns: list[int]) -> list[str]:
    """Return one phrase for these columns, if there are any. Those without a title go by number."""
    names = [shown(titles[c]) if c < len(titles) and titles[c] else str(c + 1) for c in columns[:20]]
    rest = f" and {len(columns) - 20} more" * (len(columns) > 20)
    return [f"column{'s' * (len(columns) > 1)} {', '.join(names)}{rest}"] if columns else []


def as_text(name: str) -> str:
    """`name`, with an apostrophe in front if a spreadsheet would run it as a formula."""
    risky = name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r", "\n"))
    return f"'{name}" if risky else name
