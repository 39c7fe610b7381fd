from functools import partial

import numpy as np
import pytest
import torch

from stimtrain.errors import InputError
from stimtrain.files.feasibility import refuse_impossible
from stimtrain.files.labelled import classification_from_file
from stimtrain.files.problem import wired
from stimtrain.files.tasks import association_from_file, structure_from_file
from stimtrain.files.wiring import read_wiring
from stimtrain.tasks.association import Association
from stimtrain.tasks.digits import digits
from stimtrain.tasks.ring import Ring
from stimtrain.tasks.structure import Structure

LINKS = "h1>x h2>y a1>h1 a2>h1 b1>h2 b2>h2 a1>x h1>h3 h3>g g>y lone>h3"
TWO_PAIRS = "name,in0,in1,out0,out1\nleft,1,0,1,0\nright,0,1,0,1\n"
CELLS = {"inputs": ["a*", "b*"], "outputs": ["x", "y"], "inhibitory": "g"}


@pytest.fixture
def build(tmp_path):
    def build(links=LINKS, table=TWO_PAIRS, factory=association_from_file, **options):
        (tmp_path / "task.csv").write_text(table)
        (tmp_path / "edges.csv").write_text("pre,post\n" + links.replace(" ", "\n").replace(">", ","))
        task, network = wired(
            partial(factory, tmp_path / "task.csv"), read_wiring(tmp_path / "edges.csv", **options)
        )
        refuse_impossible(task, network)
        return task, network

    return build


def synapses(task, network):
    return {f"{task.cell_names[pre]}>{task.cell_names[post]}" for post, pre in network.weights.nonzero()}


def test_an_association_moves_its_cells_to_the_front_and_keeps_their_synapses(build):
    task, network = build(**CELLS)
    assert task.cell_names[:6] == ["a1", "a2", "b1", "b2", "x", "y"]
    assert task.inputs[:, :5].tolist() == [[0.2, 0.2, 0, 0, 0], [0, 0, 0.2, 0.2, 0]]
    assert synapses(task, network) == set(LINKS.split()) - {"a1>x"}
    assert [task.cell_names[k] for k in torch.where(network.signs < 0)[0]] == ["g"]
    assert synapses(*build(**CELLS, direct=True)) == set(LINKS.split())


def test_a_classification_takes_its_cells_in_the_same_way(build):
    factory = partial(classification_from_file, label="side", test_share=0)
    task, network = build(table="p,q,side\n1,0,left\n0,1,right\n", factory=factory, **CELLS)
    assert task.cell_names[:6] == ["a1", "a2", "b1", "b2", "x", "y"]
    assert task.class_channels.tolist() == [[4], [5]]
    assert synapses(task, network) == set(LINKS.split()) - {"a1>x"}


def test_the_best_connected_of_too_many_cells_are_taken(build):
    task, _ = build(**CELLS | {"outputs": ["lone", "x", "y"]})
    assert task.cell_names[task.outputs] == ["x", "y"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outputs": ["x", "lone"]}, r"output 1 \(cell 'lone'\) is out of reach"),
        ({"outputs": ["y", "x"]}, r"output 0 \(cell 'y'\) is out of reach.* inputs of 'left'"),
        ({"inhibitory": ["h2"]}, "cell 'y'.*no excitatory path"),
        ({"outputs": "x"}, "2 output neurons, but connectome.outputs gives 1"),
        ({"table": "in0,in1,out0\n1,0,1\n1,1,0\n", "outputs": "x"}, "no inhibitory neuron lies on a path"),
        ({"links": "a1>x b1>y g>y"}, "has 5 cells, and .*too few"),
        ({"factory": partial(association_from_file, n_neurons=50)}, "n_neurons=50, but .* has 11 cells"),
    ],
)
def test_impossible_associations_are_named(build, changes, message):
    with pytest.raises(InputError, match=message):
        build(**CELLS | changes)


def test_inhibition_on_the_way_allows_a_larger_input_to_darken_an_output(build):
    task, _ = build(table="in0,in1,out0\n0,1,1\n1,1,0\n", **CELLS | {"outputs": "y"})
    assert task.cell_names[task.outputs] == ["y"]


def test_a_random_mask_is_checked_too():
    task = Association([[1]], [[1]], copies=1, n_neurons=7)
    network = task.naive_network()
    network.mask[:, 0] = 0
    with pytest.raises(InputError, match=r"output 0 \(neuron 1\) is out of reach.*raise n_neurons"):
        refuse_impossible(task, network)


def test_the_built_in_tasks_pass_without_a_word(caplog):
    for task in (digits(), Ring()):
        for seed in range(10):
            refuse_impossible(task, task.naive_network(seed))
    assert not caplog.text


def test_a_labelled_target_meets_the_wiring_by_name(build):
    target = {"table": ",c,b,a\nc,0,-0.05,0\nb,0,0,0.05\na,0,0,0\n", "factory": structure_from_file}
    task, network = build("a>b b>c c>a", **target)
    assert (task.cell_names, network.signs.tolist()) == (["c", "b", "a"], [1, -1, 1])
    assert synapses(task, network) == {"a>b", "b>c", "c>a"}
    with pytest.raises(InputError, match="lacks 1 of the target's synapses: 'b' to 'c'"):
        build("a>b c>b", **target)
    with pytest.raises(InputError, match="'b' is excitatory in the wiring"):
        build("a>b b>c", inhibitory="c", **target)
    with pytest.raises(InputError, match="no cell 'c'"):
        build("a>b b>d", **target)
    with pytest.raises(InputError, match="target has 3 neurons, but the network has 4"):
        build("a>b b>c c>d", **target)


def test_a_target_is_turned_and_scaled_on_request(tmp_path):
    path = tmp_path / "target.csv"
    path.write_text("0,4,2\n0,0,-1\n0,0,0\n")
    with pytest.raises(InputError, match=r"target.csv: column 3 .* both signs"):
        structure_from_file(path)
    task = structure_from_file(path, rows="pre", peak=0.1)
    np.testing.assert_allclose(task.target, [[0, 0, 0], [0.1, 0, 0], [0.05, -0.025, 0]])


def test_a_target_beyond_the_rule_is_announced(caplog):
    task = Structure(np.eye(3, k=-1))
    refuse_impossible(task, task.naive_network())
    assert "size 1, where the rule keeps them below about 0.1. task.peak" in caplog.text


def test_a_target_may_be_an_edge_list_with_signs(tmp_path):
    path = tmp_path / "target.csv"
    path.write_text("pre,post,weight,sign\nA,B,0.05,+\nB,C,0.04,-\nC,A,0.02,+\n")
    assert structure_from_file(path).target.tolist() == [[0, 0, 0.02], [0.05, 0, 0], [0, -0.04, 0]]


def test_the_pairs_are_reported_once(build, caplog):
    with caplog.at_level("INFO"):
        build(**CELLS)
    assert caplog.text.count("2 pairs") == 1
