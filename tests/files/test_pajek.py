import numpy as np
import pytest

from stimtrain import InputError
from stimtrain.files.wiring import read_wiring

CELLS = '*Network "x"\n% a comment\n*Vertices 4\n1 "A"\n2 "B"\n3 "C"\n4 "D"\n'


def connections(tmp_path, text):
    (tmp_path / "cells.net").write_text(text)
    wiring = read_wiring(tmp_path / "cells.net")
    return " ".join(sorted(wiring.names[pre] + wiring.names[post] for post, pre in np.argwhere(wiring.mask)))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (CELLS + "*Arcslist\n1 2 3 4\n2 3 4\n", "AB AC AD BC BD"),
        (CELLS + "*Edgeslist\n1 2 3\n", "AB AC BA CA"),
        (CELLS + "*Edges\n*Arcs\n1 2 1\n2 3 1\n", "AB BC"),
        (CELLS + "*Arcs\n1 2 1\n*Edges\n3 4 1\n", "AB CD DC"),
        (CELLS + '*Arcs :1 "chemical"\n1 2 1\n% more\n*Arcs :2 "other"\n3 1 2\n*arcs\n4 1\n', "AB CA DA"),
        (CELLS + "*Matrix\n0 1 0 0\n0 0 0 0\n0 0 0 2\n0 0 0 0\n*Arcs\n4 1\n", "AB CD DA"),
        ('*Vertices 3\n2 "B"\n*Arcs\n1 2\n2 3\n', "1B B3"),
    ],
)
def test_every_section_is_read_as_its_own_heading_says(tmp_path, text, expected):
    assert connections(tmp_path, text) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (2 * (CELLS + "*Arcs\n1 2\n"), "save one network alone"),
        (CELLS + "*Arcs\n1 2\n*Partition kinds\n", "save one network alone"),
        (CELLS + '5 "E"\n*Arcs\n1 2\n', "from 1 to 4"),
    ],
)
def test_what_is_not_one_network_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        connections(tmp_path, text)
