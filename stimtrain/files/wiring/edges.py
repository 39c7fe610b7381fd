"""An edge list, which has a row for each connection."""

import logging
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from stimtrain.files.cells import counted, is_text, listed, name_key, number, numbers, shown, squashed
from stimtrain.files.table import Row, Table

log = logging.getLogger(__name__)

_CELL = (
    "(syn|synaptic|neuron|cell|node|unit|partner|pt|root|body|skeleton|seg|segment|skid|id|name|index){0,4}"
)
_TITLES = {  # without case, spaces and punctuation
    "pre": f"{_CELL}(pre|source|src|from|origin|sending|sender|upstream){_CELL}|(neuron|cell|node)1",
    "post": f"{_CELL}(post|target|tgt|dst|to|destination|receiving|receiver|downstream){_CELL}"
    "|(neuron|cell|node)2",
    "weight": "(edge|syn|synapse|synaptic|signed)?(weights?|strength)(ns|pa|mv)?|w|value|nbr|counts?"
    "|(n|num|number|total)?(of)?(syn|synapses?|connections|contacts|sections)(count)?",
    "kind": "(edge|synapse|connection)?(type|kind)",
    "sign": "(edge|syn|synapse)?(sign|polarity)|(is)?(excitatory|inhibitory)",
    "transmitter": "(pre|top|predicted|consensus)?(nt|(neuro)?transmitter)(type)?",
}
_NEVER_A_WEIGHT = (
    r"(pre|post|ctr)?(pt)?(position)?[xyz](pre|post)?|.*(id|index)|(unnamed|delay|dist|time).*|key|"
)
_INHIBITORY = r"-|i|inh(ib(itory|ition)?)?|neg(ative)?|gaba(ergic)?|gly(cine|cinergic)?"
_EXCITATORY = r"\+|e|exc(it(atory|ation)?)?|pos(itive)?|ach|acetylcholine|cholinergic"
# WormAtlas lists each synapse twice: as sent (S, or Sp if polyadic) and as received (R, Rp).
_SENT, _RECEIVED = ["s", "sp", "send", "sent"], ["r", "rp", "receive", "received", "receivepoly"]


def titled(titles: list[str], role: str) -> list[int]:
    return [column for column, title in enumerate(titles) if re.fullmatch(_TITLES[role], squashed(title))]


def refuse_missing_end(table: Table, header: Row) -> None:
    """Refuse an edge list that has a title for only one of its two columns of cells."""
    roles = {role: own[0] for role in _TITLES if (own := titled(header.cells, role))}
    if len(ends := roles.keys() & {"pre", "post"}) != 1:
        return
    (end,), (missing,) = ends, {"pre", "post"} - ends
    cells = table.frame.loc[header.line + 1 :, roles[end]]
    if len(roles) < len(header.cells) and not all(map(is_text, cells)):
        return  # prose above a matrix, such as "my target weights"
    # A matrix's corner may be "pre" too, but it has no other such title, and its labels do not repeat.
    if header.cells[roles[end]] not in set(cells) and (
        len(roles) > 1 or cells[cells != ""].duplicated().any()
    ):
        raise table.source.error(
            f"is an edge list without a column of {missing}synaptic cells; add one, or call it {missing}. "
            f"Its columns are {listed(header.cells, 30)}",
            header.line,
        )


def without_header(table: Table) -> Table | None:
    """Return a table as an edge list if each row has two names, and perhaps a weight."""
    cells = table.frame.to_numpy()
    if cells.shape[1] not in (2, 3) or (cells == "").any():
        return None
    if cells.shape[1] == 3 and is_text(cells[0, 2]):
        if titled([cells[0, 2]], "weight"):
            cause = f"has weights, but {listed(cells[0, :2])} do not say which cell is presynaptic"
            raise table.source.error(f"{cause}; call those columns pre and post", table.frame.index[0])
        return None
    names = set(cells[:, :2].ravel())
    # Fewer rows of bare numbers could be a small matrix.
    are_ids = len(cells) > 4 and len(names) > 2 and all(name_key(name).isdigit() for name in names)
    if not (are_ids or all(map(is_text, names)) or table.source.suffix in (".edgelist", ".edges")):
        return None
    titles = ["pre", "post", "weight"][: cells.shape[1]]
    log.warning("%s has no header that is known; its columns are read as %s.", table.source.path, titles)
    return replace(table, titles=titles)


def edge_columns(table: Table, weight: str | bool | None, needs_weights: bool) -> dict[str, int]:
    """Return the column of each role that has one. `weight` is as in `read_wiring`."""
    found = {role: titled(table.titles, role) for role in _TITLES}
    if weight is not None:
        found["weight"] = [] if weight is False else [table.column(str(weight))]
    for role in ("pre", "post", "weight", "kind"):
        if len(found[role]) > 1:
            twins = listed(table.titles[column] for column in found[role])
            remedy = "name one with connectome.weight" if role == "weight" else "rename one"
            raise table.error(f"columns {twins} could each be the {role}; {remedy}")
    columns = {role: own[0] for role, own in found.items() if own}
    if weight is not None or "weight" in columns:
        return columns
    for column in table.frame.columns.difference([*columns.values()]):
        # For a mask only zeros and signs matter, so positive numbers change nothing either way.
        matters = numbers(table.frame[column].to_numpy()).min() <= (np.inf if needs_weights else 0)
        if matters and not re.fullmatch(_NEVER_A_WEIGHT, squashed(table.titles[column])):
            raise table.error(
                f"the column {table.name(column)} may be the weight. If so, call it weight or name it with "
                "connectome.weight; if not, delete it or set connectome.weight=false"
            )
    return columns


def read_edges(
    table: Table, columns: dict[str, int], kinds: list[str] | None
) -> tuple[pd.DataFrame, list[str]]:
    """Return the edges' `pre`, `post`, `weight` and whether they are `wanted`, and what was dropped."""
    edges = pd.DataFrame(
        {end: table.texts(columns[end]) for end in ("pre", "post")}, table.frame.index, dtype=object
    )
    edges["weight"] = table.numbers([columns["weight"]])[:, 0] if "weight" in columns else 1.0
    edges["wanted"] = True
    if "kind" not in columns:
        if kinds is not None:
            raise table.error("connectome.kinds needs a column called type or kind")
        return edges, []
    kind = table.frame[columns["kind"]].map(name_key)
    wanted = [*map(name_key, kinds or ())]
    if kinds is not None:
        table.texts(columns["kind"])  # none may be missing
        if absent := set(wanted) - set(kind):
            raise table.error(
                f"no edge is of kind {listed(absent)}; the kinds are {listed(sorted(set(kind)))}"
            )
        edges["wanted"] = kind.isin(wanted)
    # Where nothing is sent, R may as well mean "right".
    received = kind.isin(_RECEIVED) & (kind.isin(_SENT).any() or table.titles[columns["pre"]].endswith("1"))
    edges.loc[received, ["pre", "post"]] = edges.loc[received, ["post", "pre"]].to_numpy()
    pairs = edges["pre"].map(name_key) + "\t" + edges["post"].map(name_key)
    dropped = {
        "repeating a synapse from its receiving side": received
        & pairs.isin(pairs[~received])
        & ~kind.isin(wanted),
        "onto 'NMJ', which is no cell": (kind == "nmj") & (edges["post"].str.casefold() == "nmj"),
    }
    phrases = [f"{counted(int(rows.sum()), 'row')} {what}" for what, rows in dropped.items() if rows.any()]
    return edges[~np.any([*dropped.values()], axis=0)], phrases


def sign_column(table: Table, columns: dict[str, int]) -> int | None:
    """Return the column of signs or transmitters, or that of kinds if all are excitatory or inhibitory."""
    for role, enough in (("sign", any), ("transmitter", any), ("kind", all)):
        if (column := columns.get(role)) is not None:
            # As kinds, numbers are codes, and E may be electrical.
            words = [
                word if role != "kind" or word[2:].isalpha() else "" for word in set(table.frame[column])
            ]
            if enough(
                _sign(word, table.titles[column]) or word.casefold().startswith("glu") for word in words
            ):
                return column
    return None


def inhibitory_cells(table: Table, column: int, edges: pd.DataFrame) -> pd.Index:
    """Return the cells most of whose synapses are inhibitory. Predicted transmitters vary within a cell."""
    words, path = table.frame.loc[edges.index, column], table.source.path
    known = {word: _sign(word, table.titles[column]) for word in set(words)}
    if unsure := sorted(word for word, sign in known.items() if word and not sign):
        log.warning(
            "%s: %s in the column %s are not taken for inhibitory. If some are, as glutamate is in the fly, "
            "list all the inhibitory ones in connectome.inhibitory.",
            *(path, listed(unsure), shown(table.titles[column])),
        )
    signs = words.map({word: known[word] or int(word.casefold().startswith("glu")) for word in known})
    votes = (signs * edges["weight"]).groupby(edges["pre"]).agg(["min", "max", "sum"])
    if len(mixed := votes.index[(votes["min"] < 0) & (votes["max"] > 0)]):
        log.warning("%s: %s have synapses of both signs, and take the majority's.", path, listed(mixed))
    return votes.index[votes["sum"] < 0]


def _sign(word: str, title: str) -> int:
    """Return -1 or 1 for a value in the column with this title, and 0 if it does not say."""
    word, title = name_key(word), title.casefold()
    if (amount := {"yes": 1, "no": 0}.get(word, number(word))) is None:
        return -1 if re.fullmatch(_INHIBITORY, word) else int(bool(re.fullmatch(_EXCITATORY, word)))
    if "inhibitory" in title:
        return -1 if amount else 1
    return 1 if amount > 0 else -1 if amount < 0 or "excitatory" in title else 0
