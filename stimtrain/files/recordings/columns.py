"""A table of trials or events, whose columns are known by their titles."""

from dataclasses import dataclass, field, replace
from itertools import takewhile

import numpy as np
import pandas as pd

from stimtrain.errors import InputError
from stimtrain.files.cells import MISSING, is_text, listed, name_key, number, shown, squashed
from stimtrain.files.recordings.titles import SECONDS, kind_of, starts_with, unit_of_time
from stimtrain.files.source import Source
from stimtrain.files.table import Row, Sheet, Table

GAPS = MISSING | {"none"}


@dataclass
class Reading:
    """The options of one call of `read_recordings`, and what the readers note along the way."""

    files: Source  # stands for both, in messages
    named: dict[str, str]  # stimulation, counts, onset, site and amplitude, if they were given
    time_unit: str | None
    understood: list[str] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)
    assumes_seconds: bool = False
    spellings: dict[str, str] = field(default_factory=dict)  # the first of each name
    wells: set[str] = field(default_factory=set)  # that were stimulated, or whose channels are kept

    def refuse_several_wells(self) -> None:
        if len(self.wells) > 1:
            raise self.files.error(
                f"the wells {listed(sorted(self.wells))} are each a culture; keep the stimuli of one, and "
                f"choose its channels as in --counts {min(self.wells)}_"
            )


def open_sheet(source: Source) -> tuple[Sheet, Row]:
    """Return a sheet and its row of titles. A bare matrix gets empty ones, just above its first row."""

    def is_words(cells: list[str]) -> bool:
        return all(number(cell) is None for cell in cells) and not {*map(str.casefold, cells)} <= GAPS

    sheet = Sheet(source)
    if header := sheet.header(lambda row: is_words(row) and len({*map(kind_of, row)} - {"", "note"}) > 1):
        return sheet, header
    width = max((len(row.cells) for row in sheet.top if not is_words(row.cells)), default=1)
    rows = [row for row in sheet.top if 2 * len(row.cells) > width or not is_text(row.cells[0])]
    if above := [*takewhile(lambda row: is_words(row.cells), rows)]:
        return sheet, max(above, key=lambda row: len(set(row.cells)))
    # Titles may be numbers: 0, 1, 2, 3..., or any beside a title such as "trial" or above pandas' index.
    first, margin = rows[0].cells, [row.cells[0] for row in rows[:4]]
    counts_up = width > 3 and any(first == [str(k + origin) for k in range(width)] for origin in (0, 1))
    is_titled = counts_up or margin in (["", *"012"], ["", *"123"]) or (first[0] and kind_of(first[0]))
    return sheet, rows[0] if is_titled else Row(rows[0].line - 1, [""] * width)


class Columns:
    """Reading a column marks it as used, so that the rest can be doubted or reported."""

    def __init__(self, table: Table, reading: Reading) -> None:
        self.table, self.reading = table, reading
        self.titles = table.titles if any(table.titles) else [str(c) for c in range(len(table.titles))]
        self.kinds, self.used = [*map(kind_of, self.titles)], set[int]()

    def find(self, *kinds: str) -> list[int]:
        return [c for c, kind in enumerate(self.kinds) if kind in kinds and c not in self.used]

    def varying(self, *kinds: str) -> list[int]:
        return [c for c in self.find(*kinds) if self.table.frame[c].nunique() > 1]

    def leave_out(self, title: str, *values: str) -> bool:
        """Drop the rows that have one of `values` under `title`, and return whether there were any."""
        found = [c for c, own in enumerate(self.titles) if squashed(own) == squashed(title)]
        self.used.update(found)
        cells = self.table.frame[found]
        dropped = cells.isin([c for c in pd.unique(cells.to_numpy().ravel()) if name_key(c) in values])
        if has_any := bool(dropped.to_numpy().any()):
            self.table = replace(self.table, frame=self.table.frame[~dropped.any(axis=1)])
            self.reading.ignored.append(f"the rows whose {title} is {values[0]}")
        return has_any

    def claim(self, role: str) -> list[int]:
        """Return the columns named as the "site", "amplitude" or "onset", which may be a sum."""
        name = self.reading.named.get(role, "none")
        titles = name.split("+") if role == "onset" and name not in self.titles else [name]
        self.used.update(chosen := [self.table.column(title) for title in titles if title != "none"])
        return chosen

    def wide(self, role: str) -> list[int]:
        """Return the column of each electrode's "stimulation", or of each channel's "counts"."""
        if (start := self.reading.named.get(role)) is None:
            return self.find(role, "count") if role == "counts" else self.find(role)
        if not (found := [c for c, title in enumerate(self.titles) if starts_with(title, start)]):
            raise self.error(f"no title starts with {shown(start)}, as --{role} says")
        return sorted({*found} & {*self.find("stimulation", "counts", "count", "amplitude", "")})

    def listed(self, columns: list[int], most: int = 8) -> str:
        return listed([self.titles[c] for c in columns], most)

    def error(self, cause: str) -> InputError:
        found = f"Its columns are {listed(self.titles, 30)}" if any(self.table.titles) else "It has no header"
        return self.table.error(f"{cause}. {found}")

    def names(self, columns: list[int]) -> pd.Series:
        """Return the names in these columns, joined by _, with one spelling of each, so that 2.0 is 2."""
        self.used.update(columns)
        first, parts = self.reading.spellings, []
        for codes, names in map(pd.factorize, map(self.table.texts, columns)):
            spelled = [first.setdefault(name_key(n), n if is_text(n) else name_key(n)) for n in names]
            parts.append(pd.Series(np.array(spelled, object)[codes], self.table.frame.index, object))
        return parts[0].str.cat(parts[1:], sep="_") if parts[1:] else parts[0]

    def numbers(self, columns: list[int], gaps: bool = False) -> pd.DataFrame:
        self.used.update(columns)
        titles = pd.Index([self.titles[c] for c in columns])
        for title in titles[titles.map(name_key).duplicated()]:
            raise self.table.error(f"{shown(title)} is the title of two columns")
        return pd.DataFrame(self.table.numbers(columns, GAPS if gaps else ()), self.table.frame.index, titles)

    def unit(self, column: int) -> str | None:
        """Return the unit of time that a column's title, the format or the user states."""
        usual = "s" if self.table.source.format == "nwb" else self.reading.time_unit
        return unit_of_time(self.titles[column]) or usual

    def seconds(self, column: int) -> pd.Series:
        title, unit = self.titles[column], self.unit(column)
        if self.kinds[column] == "samples" or unit == "samples":
            raise self.error(f"{shown(title)} counts samples, whose rate is not known; convert it to seconds")
        self.reading.assumes_seconds |= not unit
        self.reading.understood.append(f"times from {shown(title)} in {unit or 's (assumed)'}")
        return self.numbers([column])[title] * SECONDS[unit or "s"]

    def refuse_restarts(self, parts: list[int], spans: pd.DataFrame) -> None:
        """Refuse the times if most parts overlap the one before. `spans` has their "min" and "max"."""
        spans = spans.sort_values("min")
        if 2 * (spans["min"] < spans["max"].shift()).sum() >= len(spans):
            raise self.error(f"the times start anew in each {self.listed(parts)}; add its start to them")

    def once(self, values: pd.DataFrame, keys: list[pd.Series]) -> pd.DataFrame:
        """Return one row for each of the `keys`. The rows that share one may not contradict each other."""
        groups = values.groupby(keys, observed=True)
        first = groups.transform("first")
        for row, k in np.argwhere(values.notna() & (values != first))[:1]:
            raise self.table.source.error(
                f"{shown(values.columns[k])} has {values.iat[row, k]:g} here and {first.iat[row, k]:g} in "
                "another row of the same trial; give each trial a number or an onset of its own",
                values.index[row],
            )
        return groups.first()
