"""Cells' names, which spreadsheets and data frames respell when they take them for numbers."""

import logging
import re
from collections.abc import Iterable
from decimal import Decimal

from stimtrain.files.tables.cells import UNCOMPUTED, shown
from stimtrain.files.tables.source import Source

log = logging.getLogger(__name__)

# 2.0 and 1e+05, but neither 1,000 nor the well 2E3.
_AS_FLOAT = re.compile(r"[0-9]{1,30}(\.0+|,00?)|[0-9]([.,][0-9]{1,30})?e\+[0-9]{1,2}", re.IGNORECASE)
_FRACTION = re.compile(r"[0-9]+[.,]0*[1-9][0-9]*")
_SPREADSHEET_DIGITS, _SHOWN_IN_FULL, _EXACT_IN_A_FLOAT = 15, 10**11, 2**53


def _whole(name: str) -> int | None:
    """Return the whole number that is written as a float in `name`, if it is one."""
    if not _AS_FLOAT.fullmatch(name):
        return None
    value = Decimal(name.replace(",", "."))
    return int(value) if value == int(value) else None


def name_key(name: str) -> str:
    """Return what all the spellings of one name have in common."""
    return name.casefold() if (whole := _whole(name)) is None else str(whole)


def spellings(source: Source, names: Iterable[str]) -> dict[str, str]:
    """Map each of a file's names to the one spelling of its cell: the first, or else the plain integer."""
    distinct = list(dict.fromkeys(names))
    check_names(source, distinct)
    if any(map(_FRACTION.fullmatch, distinct)):  # beside 1.1, the name 1.0 is not the cell 1
        plain = distinct
    else:
        plain = [name if (whole := _whole(name)) is None else str(whole) for name in distinct]
    first = {name.casefold(): name for name in reversed(plain)}
    if twins := [name for name in first if re.fullmatch("0+[0-9]+", name) and name.lstrip("0") in first]:
        log.warning("%s: %s and %s are read as two cells.", source.path, twins[0], twins[0].lstrip("0"))
    return {name: first[spelling.casefold()] for name, spelling in zip(distinct, plain, strict=True)}


def check_names(source: Source, names: list[str]) -> None:
    """Refuse long ids whose last digits are lost, since different cells would be merged."""
    if UNCOMPUTED in names:
        raise source.error("a name is a formula with no stored value; open it in a spreadsheet and save it")
    rounded = [name for name in names if _is_rounded(name)]
    long = [name for name in names if name.isdigit() and len(name) > _SPREADSHEET_DIGITS]
    # So many zeros, in just the places that a spreadsheet drops, are no accident.
    if re.fullmatch("0{6,}", "".join(name[_SPREADSHEET_DIGITS:] for name in long)):
        rounded += long
    if rounded:
        raise source.error(
            f"long ids such as {shown(rounded[0])} were rounded, as a spreadsheet does, and their last "
            "digits are lost; export the table again, with the ids as text"
        )


def _is_rounded(name: str) -> bool:
    if (whole := _whole(name)) is None or whole < _SHOWN_IN_FULL:
        return False
    digits = sum(map(str.isdigit, name.lower().partition("e")[0]))
    return whole > _EXACT_IN_A_FLOAT or digits < len(str(whole))
