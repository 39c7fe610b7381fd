"""Single cells of a table: the numbers and names in them, and how messages quote them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd

MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "?"}  # in lower case

_INVISIBLE = re.compile(r"\x1b\[[0-9;]*[A-Za-z]|[\x00-\x08\x0e-\x1f\x7f\u200b\ufeff]")
_FULL_WIDTH = re.compile("[\uff0d\uff0e\uff10-\uff19\uff21-\uff3a\uff41-\uff5a]+")  # digits and letters
_NUMBER = re.compile(r"([+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?) ?(%?)")


def tidy(cell: str) -> str:
    """Return a cell without padding, control codes or repeated spaces, and with its accents composed."""
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).replace("\N{MINUS SIGN}", "-")
        cell = _FULL_WIDTH.sub(lambda match: unicodedata.normalize("NFKC", match[0]), cell)
    return " ".join(cell.split())


def number(cell: str) -> float | None:
    """Return the finite number in a tidy cell, which may have a decimal comma, or None."""
    if not (match := _NUMBER.fullmatch(cell)):
        return {"false": 0.0, "true": 1.0}.get(cell.lower())
    value = float(match[1].replace(",", ".")) / (100 if match[2] else 1)
    return value if math.isfinite(value) else None


def numbers(cells: np.ndarray) -> np.ndarray:
    """Return the `number` in each of an array's cells, and NaN where there is none."""
    codes, distinct = pd.factorize(cells.ravel())
    if re.fullmatch("[-+.0-9eE]*", "".join(distinct)):
        with suppress(ValueError):  # plain numbers, the usual case, are converted at once
            values = distinct.astype(float)
            return np.where(np.isfinite(values), values, np.nan)[codes].reshape(cells.shape)
    return np.array([number(cell) for cell in distinct], float)[codes].reshape(cells.shape)


def is_text(cell: str) -> bool:
    return cell != "" and number(cell) is None


def name_key(name: str) -> str:
    """Return what a name's spellings share, whatever their case, width and final full stop. 2.0 is 2."""
    name = unicodedata.normalize("NFKC", name).rstrip(".\N{IDEOGRAPHIC FULL STOP}") or name
    as_float = re.fullmatch(r"[0-9]{1,15}(\.0+|,00?)|[0-9](\.[0-9]+)?e\+(0[0-9]|10)", name, re.IGNORECASE)
    return f"{number(name):.15g}" if as_float else name.casefold()


def natural(name: str) -> list[str | float]:
    """Return a key that sorts numbers as numbers, so that ch2 comes before ch10."""
    return [float(part) if k % 2 else part for k, part in enumerate(re.split("([0-9]+)", name_key(name)))]


def squashed(title: str) -> str:
    """Return only the letters and digits of a title, in lower case."""
    return re.sub(r"[\W_]", "", title.casefold())


def counted(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'s' * (amount != 1)}"


def shown(cell: str) -> str:
    """Return a cell in quotes, and short enough for a message."""
    return repr(cell if len(cell) <= 40 else cell[:37] + "...")


def listed(cells: Iterable[str], most: int = 8) -> str:
    cells = list(cells)
    rest = f" and {len(cells) - most} more" if len(cells) > most else ""
    return ", ".join(map(shown, cells[:most])) + rest
