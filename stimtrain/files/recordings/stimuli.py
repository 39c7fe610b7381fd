"""The stimulation in a table: a column for each electrode, or columns for the site and the amplitude."""

import re

import pandas as pd

from stimtrain.files.cells import MISSING, is_text, number, numbers, shown
from stimtrain.files.recordings.columns import Columns
from stimtrain.files.recordings.titles import EDGES, LABELS, LEVELS, ONE_ELECTRODE, RESEMBLES, SECONDS, words
from stimtrain.files.source import MAX_CELLS


class Stimuli:
    """The columns of the onset, the site and the amplitude: those named, or else titled beyond doubt.

    `timed` stimuli need onsets. A table that `may_be_matrix` needs no known title.
    """

    def __init__(self, columns: Columns, timed: bool = False, may_be_matrix: bool = False) -> None:
        self.columns, self._doubts, named = columns, list[str](), columns.reading.named
        columns.reading.wells.update(*(columns.names([c]) for c in columns.find("well")))
        columns.reading.refuse_several_wells()
        self._named = {role: columns.claim(role) for role in named if role not in ("stimulation", "counts")}
        self.onset = self._choose_onset() if timed else []

        self.wide = columns.wide("stimulation")
        sites = columns.find("site") or (columns.find(*LABELS) if len(self.wide) < 2 else [])
        sites, amplitudes = self._named.get("site", sites), columns.find("amplitude")
        if "stimulation" in named and sites and len(self.wide) == 1:
            amplitudes = self.wide
        elif "stimulation" in named:
            sites, amplitudes = [], [c for c in amplitudes if c not in self.wide]
        if sites:
            self.wide = []
        elif may_be_matrix and not (self.wide or amplitudes or self._named):
            self.wide = self._matrix()

        spare = [c for c in columns.varying("", "tag", "stimulation") if c not in self.wide + amplitudes]
        measures = [c for c in spare if columns.kinds[c] != "tag"]
        other_sites = self._resembling("site", spare)
        other_amplitudes = self._resembling("amplitude", measures)
        if not (self.wide or named.keys() & {"site", "amplitude", "stimulation"}):
            # Where no title says it, any column that varies could be meant.
            numeric = [c for c in measures if self._numbers(c).notna().any()]
            other_sites = other_sites if sites else spare
            other_amplitudes = other_amplitudes if amplitudes else numeric
        self.site = self._choose("site", sites, [] if len(self.wide) > 1 else other_sites)
        self.amplitude = self._choose("amplitude", amplitudes, other_amplitudes)
        if self._doubts or not (self.wide or self.site or self.amplitude):
            raise columns.error(
                f"{'; '.join(self._doubts) or 'has no columns of stimulation'}. --site and --amplitude take "
                "a title or 'none', and --stimulation how the titles start if each electrode has a column"
            )

    def onsets(self) -> pd.Series:
        """Return each row's onset, in seconds."""
        columns = self.columns
        if not (chosen := self.onset or columns.find("samples")[:1]):
            raise columns.error("has no column of times to go with the spike times; name it with --onset")
        onsets = pd.concat(map(columns.seconds, chosen), axis=1).sum(axis=1)
        for start in (c for c in columns.find("time") if "start" in words(columns.titles[c])):
            if self._numbers(start).max() * SECONDS.get(columns.unit(start) or "s", 0) > 2 * onsets.max():
                option = f"--onset {columns.titles[start]}+{columns.titles[chosen[0]]}"
                raise columns.error(f"the onsets seem to count from each trial's start; if so, give {option}")
        if (parts := columns.find("block")) and not onsets.is_monotonic_increasing:
            columns.refuse_restarts(parts, onsets.groupby(columns.names(parts)).agg(["min", "max"]))
        self._refuse_alternation(onsets)
        return onsets.rename("onset")

    def read(self, trials: pd.Series) -> pd.DataFrame:
        """Return the stimulation [trials, electrodes], given each row's trial."""
        columns, used = self.columns, self.columns.listed(self.site + self.amplitude + self.wide, 4)
        columns.reading.understood.append(f"{'sites and ' * bool(self.site)}stimulation from {used}")
        on = pd.DataFrame({"on": 1.0}, trials.index)
        values = columns.numbers(self.amplitude) if self.amplitude else on
        if self.site:
            sites = self._sites()
            columns.table.source.limit(trials.nunique() * sites.nunique(), MAX_CELLS, "trials times sites")
            return columns.once(values, [trials, sites]).iloc[:, 0].unstack(fill_value=0.0)
        if self.wide:
            values = self._electrodes().mul(values.iloc[:, 0], axis=0)
        # Stimuli with one onset add up. The rows of a trial in long form repeat each other.
        return columns.once(values.mask(values == 0) if self.onset else values, [trials]).fillna(0.0)

    def _choose(self, role: str, titled: list[int], others: list[int]) -> list[int]:
        if role not in self._named and (others or len(titled) > 1):
            candidates = self.columns.listed(titled + others)
            self._doubts.append(f"say with --{role} if the {role} is in {candidates}")
        return self._named.get(role, titled)

    def _choose_onset(self) -> list[int]:
        columns = self.columns
        for c in columns.varying("", "tag", "edge", "stimulation"):
            cells = columns.table.frame[c].unique()
            are_edges = {words(cell).rpartition(" ")[2] for cell in cells} <= EDGES
            are_levels = {*map(words, cells)} <= LEVELS or not any(map(is_text, cells))
            if are_edges or (columns.kinds[c] == "edge" and are_levels):
                cause = "says that some rows start no stimulus, as a pulse's end does not; leave those out"
                raise columns.error(f"{columns.listed([c])} {cause}")
        times, others = columns.find("time"), columns.find("other time")
        stated = [c for c in times + others if re.search("stim|onset", words(columns.titles[c]))]
        if stated and set(stated) <= set(times):  # so the trial's start, or a reward's time, is not meant
            times, others = stated, []
        return self._choose("onset", times, others)

    def _refuse_alternation(self, onsets: pd.Series) -> None:
        """Refuse an unused column whose two values take turns at each site, as a pulse's edges do."""
        columns = self.columns
        rows = columns.table.frame.loc[onsets.sort_values(kind="stable").index]
        sites = columns.names(self.site) if self.site else pd.Series(0, rows.index)
        for c in rows.columns.difference([*columns.used, *self.amplitude, *self.wide]):
            is_setting = re.search("duration|width|freq", words(columns.titles[c]))
            if rows[c].nunique() == 2 and not is_setting:
                before = rows[c].groupby(sites).shift().dropna()
                turns = (rows[c][before.index] != before).sum()
                if turns >= max(3, len(rows) / 2, 0.9 * len(before)):  # a rig may miss an edge
                    raise columns.error(
                        f"{columns.listed([c])} alternates between two values, as the edges of pulses do. "
                        "If it holds those, keep only the rows of the onsets; if not, delete the column"
                    )

    def _resembling(self, role: str, spare: list[int]) -> list[int]:
        return [c for c in spare if re.fullmatch(RESEMBLES[role], words(self.columns.titles[c]))]

    def _matrix(self) -> list[int]:
        """Return all columns of unknown title, unless one may hold times, sites or amplitudes."""
        unknown = self.columns.find("", "counts")
        is_list = self.columns.find("time") or any(self._resembling(role, unknown) for role in RESEMBLES)
        return [] if is_list else unknown

    def _numbers(self, column: int) -> pd.Series:
        return pd.Series(numbers(self.columns.table.frame[column].to_numpy()))

    def _sites(self) -> pd.Series:
        self.columns.table.texts(self.site[0], MISSING)  # or else NaN would be an electrode
        sites = self.columns.names(self.site)
        for line, site in sites.drop_duplicates().items():
            if re.search("[+;|&,]|[0-9] [0-9]", site) or (number(site) or 0) % 1:
                cause = f"{shown(site)} is not the name of one site; give each site a row of its own"
                raise self.columns.table.source.error(f"in {self.columns.listed(self.site)}, {cause}", line)
        return sites

    def _electrodes(self) -> pd.DataFrame:
        """Return the column of each electrode. Beside a column of amplitudes, they can only be switches."""
        columns, first = self.columns, self._numbers(self.wide[0])
        is_named = columns.reading.named.keys() & {"stimulation", "site"}
        is_vague = not (
            self.wide[1:] or is_named or ONE_ELECTRODE.search(words(columns.titles[self.wide[0]]))
        )
        are_whole = first.nunique() > 2 and (first % 1 == 0).all() and first.min() >= 0
        if (is_vague and (are_whole or first.isna().all())) or (
            self.amplitude and not columns.numbers(self.wide).isin((0, 1)).all(axis=None)
        ):
            cause = "could hold the numbers of sites or amplitudes; say which with --site or --amplitude"
            raise columns.error(f"{columns.listed(self.wide)} {cause}")
        return columns.numbers(self.wide)
