import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stimtrain.errors import InputError
from stimtrain.files.wiring import read_wiring

EDGES = (
    "pre\tpost\ttype\tsynapses\nS1\tI\tchemical\t2\nS2\tI\tChemical\t1\ni\tM\tchemical\t3\nM\tS1\tgap\t1\n"
)
SQUARE = "0 1 0\n0 0 2\n0 0 0\n"


@pytest.fixture
def write(tmp_path):
    def write(text, name="wiring.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def edges(wiring):
    return {(wiring.names[pre], wiring.names[post]) for post, pre in np.argwhere(wiring.mask)}


def test_kinds_filter_edges_and_keep_every_cell(write):
    assert edges(read_wiring(write(EDGES), kinds="CHEMICAL")) == {("S1", "I"), ("S2", "I"), ("I", "M")}
    gaps = read_wiring(write(EDGES), kinds=["gap"])
    assert (edges(gaps), gaps.names) == ({("M", "S1")}, ["S1", "I", "S2", "M"])


def test_orientation_is_postsynaptic_rows_unless_told_and_says_so(write, caplog):
    assert edges(read_wiring(write(SQUARE), rows="pre")) == {("0", "1"), ("1", "2")}
    assert not caplog.text
    assert edges(read_wiring(write(SQUARE))) == {("1", "0"), ("2", "1")}
    assert "connectome.rows=pre" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "a b\n",
        "a,b,2\nb,a,0\n",
        "From one to another\n\nTarget;Source;Weight\nb;a;0,5\n",
        "pre/post,a,b\na,,1\nb,,\n",
    ],
)
def test_other_forms(write, text):
    assert edges(read_wiring(write(text))) == {("a", "b")}


def test_cells_of_a_matrix_may_be_called_like_the_columns_of_an_edge_list(write):
    wiring = read_wiring(write(",neuron1,neuron2\nneuron1,0,0\nneuron2,1,0\n"))
    assert edges(wiring) == {("neuron1", "neuron2")}


def test_cells_are_chosen_by_name_label_or_pattern(write):
    labels = write("cell,class,transmitter\nm,motor\nI,local neuron,GABA\nS2,sensory\nS1,sensory\n", "l.csv")
    wiring = read_wiring(write(EDGES), labels=labels, inhibitory="gaba", inputs=["s2", "S*"], outputs="motor")
    assert (wiring.inhibitory, wiring.inputs, wiring.outputs) == ([1], [2, 0], [3])


@pytest.mark.parametrize(
    "text",
    [
        "K\nlocal cell\nK\n",
        "class\nK\nlocal cell\nK\n",
        "K,local cell,K\n",
        "K,a\nlocal cell,b\nK,\n",
        "K,2\nK,0\nlocal cell,1\n",
    ],
)
def test_a_matrix_takes_its_labels_in_order(write, text):
    wiring = read_wiring(write(SQUARE), labels=write(text, "l.csv"), inputs="K", inhibitory="local cell")
    assert (wiring.inputs, wiring.inhibitory) == ([0, 2], [1])


def test_negative_weights_mark_inhibitory_cells(write):
    assert read_wiring(write("pre,post,weight\na,b,1\nb,c,-1\n"), inhibitory="c").inhibitory == [1, 2]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (EDGES, {"kinds": "chem"}, "no edge is of kind 'chem'; the kinds are 'chemical', 'gap'"),
        (EDGES, {"inputs": "S11"}, "connectome.inputs: no cell .* 'S11'; did you mean 'S1'"),
        (EDGES, {"inputs": "S*", "outputs": "S2"}, "'S2' cannot be both"),
        (EDGES, {"rows": "pre"}, "is an edge list"),
        (EDGES + "M\t\tgap\t1\n", {}, "row 6: column 'post' has no value"),
        (EDGES + EDGES, {}, "row 6: the header of row 1 is repeated"),
        (EDGES, {"labels": "K\nK\nK\nI\n"}, "each row needs the name of a cell"),
        (SQUARE, {"labels": "K\nK\nI\nK\n"}, "has 4 labels, but the wiring has 3 cells"),
        (SQUARE, {"labels": "1\n2\n2\n", "inputs": 1}, "both a cell's name and a label"),
        (SQUARE, {"labels": "1,K\n2,K\n3,I\n"}, "there is no cell 3"),
        (SQUARE, {"kinds": "gap"}, "is a matrix"),
        (SQUARE, {"rows": "left"}, "rows must be pre or post"),
        ("pre,post,weight\na,b,1\na,c,-1\n", {}, "synapses from 'a' have both signs"),
        ("pre,post,weight\na,b,1\na,b,-1\n", {}, "row 2: 'a' to 'b' has both signs"),
        ("pre,post,weight\na,b,1\nb,a,-1\n", {"inhibitory": "a"}, "positive weights to the inhibitory"),
        ("0,5\n1,2\n2,3\n3,4\n", {}, "give it a header with pre and post"),
        ("0,0\n0,0\n", {}, "holds no synapses"),
        ("pre,post\n" + "".join(f"a{k},b{k}\n" for k in range(2001)), {}, "limit is 4,000"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_requests_name_their_cause(write, text, options, message):
    if "labels" in options:
        options = options | {"labels": write(options["labels"], "l.csv")}
    with pytest.raises(InputError, match=message):
        read_wiring(write(text), **options)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=1), st.sampled_from(",;\t "))
def test_an_edge_list_and_its_matrix_agree(tmp_path_factory, links, separator):
    folder, matrix = tmp_path_factory.getbasetemp(), np.zeros((6, 6))
    np.add.at(matrix, tuple(np.transpose(links)), 1)
    np.savetxt(folder / "matrix.txt", matrix, "%d", separator)
    np.savetxt(folder / "edges.txt", links, "%d", separator, header=f"pre{separator}post")
    expected = {(str(pre), str(post)) for pre, post in links}
    assert edges(read_wiring(folder / "matrix.txt", rows="pre")) == expected
    assert edges(read_wiring(folder / "edges.txt")) == expected
