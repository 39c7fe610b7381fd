import logging

import pytest
from forms import edited, links, write, xlsx

from stimtrain.errors import InputError
from stimtrain.files.source import open_source
from stimtrain.files.wiring import read_wiring
from stimtrain.files.wiring.connections import read_connections

CHAIN = "A,0,2,0\nB,0,0,3\nC,0,0,0\n"
FORMULAS = xlsx([["pre/post", "A", "B"], ["A", None, "=1+1"], ["B", 1, '=""']])

LAYOUTS = {
    "units": "pre/post,A,B,C\n-,nS,nS,nS\n" + CHAIN,
    "counted columns": "pre/post,V1,V2,V3\n" + CHAIN,
    "orientation in a title": "Rows are presynaptic\n,A,B,C\n" + CHAIN,
    "pandas pivot": "bodyId_pre,A,B,C\n" + CHAIN,
    "pandas with two names": "post,A,B,C\npre,,,\n" + CHAIN,
    "corner cut at spaces": "From \\ To A B C\n" + CHAIN.replace(",", " "),
    "totals": "pre/post,A,B,C,Total\nA,0,2,0,2\nB,0,0,3,3\nC,0,0,0,0\nTotal,0,2,3,5\n",
    "sums": "pre/post,A,B,C,All\nA,0,2,0,2\nB,0,0,3,3\nC,0,0,0,0\nAll,0,2,3,5\n",
    "unlabelled sums": "pre/post,A,B,C\nA,0,2,0,2\nB,0,0,3,3\nC,0,0,0,0\n,0,2,3,5\n",
    "notes": "pre/post,A,B,C,why\nA,0,2,0,see B\nB,0,0,3\nC,0,0,0,silent\nCounted in 2019\n",
    "labels in a later column": "n,class,pre/post,A,B,C\n1,x,A,0,2,0\n2,x,B,0,0,3\n3,y,C,0,0,0\n",
    "labels in the last column": "A,B,C,pre\n0,2,0,A\n0,0,3,B\n0,0,0,C\n",
    "a row left out": "pre/post,A,B,C\nA,,2\nB,,,3\n",
    "a column left out": "pre/post,B,C\nA,2\nB,,3\nC\n",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_what_lies_around_a_matrix_does_not_change_it(tmp_path, layout):
    wiring = read_wiring(write(tmp_path, LAYOUTS[layout]))
    assert (wiring.names, links(wiring)) == (["A", "B", "C"], "A>B B>C")


@pytest.mark.parametrize(
    "text",
    [
        "A,B,C,notes\n0,2,0,x\n0,0,3,y\n0,0,0,z\n",
        "A,B,C\nnS,nS,nS\n0,2,0\n0,0,3\n0,0,0\n",
        "A,0,2,0,x\nB,0,0,3\nC,0,0,0\n",
        "0,2,0,A\n0,0,3,B\n0,0,0,C\n",
        "A,0,2,0,2\nB,0,0,3,3\nC,0,0,0,0\nTotal,0,2,3,5\n",
        "My weight matrix\n" + CHAIN.replace(",", " "),
        ",0,1,2\n" + CHAIN,
    ],
)
def test_labels_on_one_side(tmp_path, text):
    assert links(read_wiring(write(tmp_path, text), rows="pre")) == "A>B B>C"


def test_grouped_headers_with_the_labels_repeated_on_the_far_sides(tmp_path, caplog):
    rows = [
        [None, None, None, "SENSORY", None, "MOTOR"],
        [None, None, None, 2, 1],
        [None, None, None, "A", "B", "C", "muscle"],
        ["SENSORY", 2, "A", None, 2, None, None, "A"],
        [None, 1, "B", 1, None, 3, None, "B"],
        ["MOTOR", None, "C", None, 4, None, 5, "C"],
        [None, None, None, "A", "B", "C", "muscle"],
    ]
    with caplog.at_level(logging.INFO):
        assert links(read_wiring(write(tmp_path, xlsx(rows)), rows="pre")) == "A>B B>A B>C C>B C>muscle"
    assert caplog.messages[-1].endswith(
        "4 cells, 5 connections, rows presynaptic (as set); ignored columns 1, 2, 8; row 7."
    )


@pytest.mark.parametrize(
    "text", [",K1,K2\nP1,1,0\nP2,0,3\n", "pre/post,21,22,23\n11,1\n12,4,3,1\n", ",to B,to A\nA,2,0\nB,0,0\n"]
)
def test_sides_with_different_labels_are_refused(tmp_path, text):
    with pytest.raises(InputError, match="label the same cells alike on both sides"):
        read_wiring(write(tmp_path, text), rows="pre")


def test_only_a_connectome_may_have_cells_on_one_side_alone(tmp_path):
    path = write(tmp_path, "pre/post,A,B,C\nA,0,2,0\nB,0,0,3\n")
    assert links(read_wiring(path)) == "A>B B>C"
    with pytest.raises(InputError, match="'C' label only a row or only a column"):
        read_connections(open_source(path))


def test_a_cell_may_be_called_sum(tmp_path):
    wiring = read_wiring(write(tmp_path, "pre/post,A,B,SuM\nA,0,1,0\nB,0,0,1\nSuM,1,0,0\n"))
    assert links(wiring) == "A>B B>SuM SuM>A"


def test_a_formula_counts_only_with_its_stored_value(tmp_path):
    with pytest.raises(
        InputError, match=r"row 2: column 'B' holds '=1\+1', which is a formula with no stored value"
    ):
        read_wiring(write(tmp_path, FORMULAS))
    with pytest.raises(InputError, match="formula with no stored value"):  # as XlsxWriter leaves them
        read_wiring(write(tmp_path, edited(FORMULAS, b"<v />", b"<v>0</v>")))
    stored = edited(FORMULAS, b"1+1</f><v />", b"1+1</f><v>2</v>")
    assert links(read_wiring(write(tmp_path, edited(stored, b'r="C3"', b'r="C3" t="str"')))) == "A>B B>A"


def test_a_last_column_of_mostly_damaged_numbers_is_refused(tmp_path):
    with pytest.raises(InputError, match="3 rows of 2 numbers"):
        read_wiring(write(tmp_path, "0,5,2-\n1,0,7-\n3,0,0\n"))


def test_totals_that_overhang_the_header_are_refused(tmp_path):
    text = "pre/post;A;B;C;Total;notes\nA;0;2;0;2;x\nB;1;;3;4\nC;0;4;0;4\nTotal;1;;;6;3;10\n"
    with pytest.raises(InputError, match="column 'notes' holds 'x'"):
        read_wiring(write(tmp_path, text))
