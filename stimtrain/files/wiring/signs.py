"""Which cells are inhibitory, by an edge list's column of signs or of transmitters."""

import logging
import re
from collections import Counter
from typing import NamedTuple

from stimtrain.files.tables.cells import listed, number, squashed
from stimtrain.files.tables.source import Source

log = logging.getLogger(__name__)

_INHIBITORY = re.compile(r"-|i|inh(ib(itory|ition)?)?|neg(ative)?|gaba(ergic)?|gly(cine|cinergic)?")
_EXCITATORY = re.compile(r"\+|e|exc(it(atory|ation)?)?|pos(itive)?|ach|acetylcholine|cholinergic")
_GLUTAMATE = re.compile(r"glu(t(amate|amatergic)?)?")


class Signs(NamedTuple):
    title: str
    votes: list[Counter[str]]  # for each cell, the weight of its outgoing synapses by the column's value


def sign_of(value: str, title: str) -> int:
    """Return -1 or 1 for a value in the column with this title, and 0 if it does not say."""
    if (amount := number(value)) is not None:
        if "inhibitory" in squashed(title):
            return -1 if amount else 1
        if "excitatory" in squashed(title):
            return 1 if amount > 0 else -1
        return (amount > 0) - (amount < 0)
    word = value.casefold()
    if word in ("yes", "no"):
        return sign_of(str(int(word == "yes")), title)
    return (
        -1 if _INHIBITORY.fullmatch(word) else int(any(p.fullmatch(word) for p in (_EXCITATORY, _GLUTAMATE)))
    )


def inhibitory_cells(source: Source, signs: Signs, names: list[str]) -> list[int]:
    """Return the cells most of whose synapses are inhibitory. Predicted transmitters vary within a cell."""
    sign = {value: sign_of(value, signs.title) for votes in signs.votes for value in votes}
    if unsure := sorted(value for value in sign if not sign[value] or _GLUTAMATE.fullmatch(value.casefold())):
        log.warning(
            "%s: %s in the column %r are not taken for inhibitory. If some are, as glutamate is in the fly, "
            "list all the inhibitory ones in connectome.inhibitory.",
            source.path,
            listed(unsure),
            signs.title,
        )
    if mixed := [
        name for name, votes in zip(names, signs.votes, strict=True) if {-1, 1} <= {*map(sign.get, votes)}
    ]:
        log.warning(
            "%s: %s have synapses of both signs, and take the majority's.", source.path, listed(mixed)
        )
    return [
        cell
        for cell, votes in enumerate(signs.votes)
        if sum(sign[value] * weight for value, weight in votes.items()) < 0
    ]
