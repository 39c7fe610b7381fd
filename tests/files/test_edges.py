import logging

import pytest
from forms import links, write, xlsx

from stimtrain.errors import InputError
from stimtrain.files.wiring import read_wiring

WORM = "Neuron 1,Neuron 2,Type,Nbr\nA,B,S,3\nB,A,R,3\nB,C,Sp,2\nC,B,Rp,2\nC,NMJ,NMJ,4\n"
FLY = (
    "pre_root_id,post_root_id,neuropil,syn_count,nt_type\n11,12,AL,6,GABA\n12,13,AL,7,ACH\n13,11,LH,5,GLUT\n"
)
LONG = [720575940600001001, 720575940600001002, 720575940600500001]


def read(folder, content, **options):
    return read_wiring(write(folder, content), **options)


def test_rows_that_repeat_a_synapse_are_dropped_and_counted(tmp_path, caplog):
    wiring = read(tmp_path, WORM)
    assert (links(wiring), wiring.names) == ("A>B B>C", ["A", "B", "C"])
    assert "2 rows repeating a synapse from its receiving side; 1 row onto 'NMJ'" in caplog.text


def test_a_synapse_known_only_from_its_receiving_side_is_turned_round(tmp_path):
    assert links(read(tmp_path, WORM + "A,C,R,1\n")) == "A>B B>C C>A"
    assert links(read(tmp_path, WORM, kinds="R")) == "A>B"


def test_r_is_an_ordinary_kind_where_nothing_is_sent(tmp_path):
    assert links(read(tmp_path, "pre,post,type\nA,B,L\nB,A,R\n")) == "A>B B>A"


@pytest.mark.parametrize(
    "header",
    ["body_pre,body_post,weight", "FromNodeId,ToNodeId,n_syn", "skid_upstream,skid_downstream,num_synapses"],
)
def test_other_titles(tmp_path, header):
    assert links(read(tmp_path, f"{header}\n1,2,4\n2,3,1\n3,1,0\n")) == "1>2 2>3"


def test_the_last_line_says_what_was_understood(tmp_path, caplog):
    with caplog.at_level(logging.INFO):
        read(tmp_path, "pre,post,weight,region\nA,B,1,x\nB,C,2,y\nTotal,,3\n")
    assert caplog.messages[-1].endswith(
        "3 cells, 2 connections, pre in 'pre', post in 'post', weight in 'weight'; "
        "ignored column 'region'; row 4."
    )


def test_an_unknown_column_that_could_be_the_weight_must_be_settled(tmp_path):
    text = "pre,post,delay,overlap\nA,B,0,4\nB,A,1,0\n"
    with pytest.raises(InputError, match=r"'overlap' may be.*connectome\.weight"):
        read(tmp_path, text)
    assert links(read(tmp_path, text, weight="Overlap")) == "A>B"
    assert links(read(tmp_path, text, weight=False)) == "A>B B>A"
    with pytest.raises(InputError, match="has no column 'size'"):
        read(tmp_path, text, weight="size")


@pytest.mark.parametrize(
    ("title", "inhibiting", "exciting"),
    [
        ("Excitatory", "-1", "1"),
        ("is_excitatory", "FALSE", "TRUE"),
        ("inhibitory", "1", "0"),
        ("sign", "-", "+"),
        ("Neurotransmitter", "GABA", "Acetylcholine"),
        ("type", "inhibitory", "excitatory"),
    ],
)
def test_a_column_gives_the_signs(tmp_path, title, inhibiting, exciting):
    text = f"pre,post,Connectivity,{title}\n12,13,7,{exciting}\n11,12,6,{inhibiting}\n13,11,5,{exciting}\n"
    wiring = read(tmp_path, text)
    assert [wiring.names[cell] for cell in wiring.inhibitory] == ["11"]


def test_glutamate_is_announced_and_can_be_chosen(tmp_path, caplog):
    assert read(tmp_path, FLY).inhibitory == [0]
    assert "'GLUT' in the column 'nt_type' are not taken for inhibitory" in caplog.text
    assert read(tmp_path, FLY, inhibitory=["GABA", "glut"]).inhibitory == [0, 2]
    assert read(tmp_path, FLY + "11,13,AL,9,ACH\n").inhibitory == []  # 9 synapses against 6


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("1,2.0\n2,3.0\n3,1.0\n", "1>2 2>3 3>1"),
        ("1e+05,7\n7.00,100000\n", "100000>7 7>100000"),
        ("A_1,B\nb.,a\uff3f1\n", "A_1>B B>A_1"),
        ("1.1,1.10\n2E3,2000\n", "1.1>1.10 2E3>2000"),
        (f"{LONG[0]},{LONG[1]}\n", f"{LONG[0]}>{LONG[1]}"),
    ],
)
def test_one_id_in_two_spellings_is_one_cell(tmp_path, body, expected):
    assert links(read(tmp_path, "pre,post\n" + body)) == expected


@pytest.mark.parametrize(
    "content",
    [
        "pre,post\n7.20576E+17,7.20576E+17\n",
        "pre;post\n7,20576E+17;7,20577E+17\n",
        "pre,post\n720575940600001000,720575940600500000\n",
        "pre,post\n720575940600001024.0,5\n",
        ",7.20576E+17,7.20577E+17\n7.20576E+17,0,1\n7.20577E+17,1,0\n",
        xlsx([["pre", "post"], LONG[:2], LONG[1:]]),
    ],
    ids=range(6),
)
def test_rounded_ids_are_refused(tmp_path, content):
    with pytest.raises(InputError, match="were rounded"):
        read(tmp_path, content)


def test_ids_without_a_header(tmp_path):
    rows = [f"{a},{b},1\n" for a in range(100, 170) for b in range(100, 170) if a != b]
    wiring = read(tmp_path, "".join(rows))
    assert (len(wiring.names), wiring.mask.sum()) == (70, 4830)


@pytest.mark.parametrize(
    ("content", "missing"),
    [
        ("pre,weight\nAVA,1\nAVA,2\nAVB,3\n", "post"),
        ("Worm 1\ntarget,type,weight,delay\nAVA,S,1,2\nAVB,S,2,2\n", "pre"),
        ("source,partner\nAVA,AVB\nAVA,AVD\n", "post"),
    ],
)
def test_a_missing_column_of_cells_is_named(tmp_path, content, missing):
    with pytest.raises(InputError, match=f"without a column of {missing}synaptic cells.*Its columns are"):
        read(tmp_path, content)


def test_three_edges_under_unknown_titles_are_no_matrix(tmp_path):
    with pytest.raises(InputError, match="call those columns pre and post"):
        read(tmp_path, "axon,dendrite,weight\n1,2,4\n2,3,1\n3,1,2\n")


@pytest.mark.parametrize(
    "labels",
    [
        "left_id,right_id,celltype\n101,102,sensory\n201,202,local\n301,302,motor\n",
        "celltype,left,right\nsensory,101.0,102\nlocal,201,202\nmotor,no pair,302\n",
        "id,partner,type\n101,201,sensory\n102,202,sensory\n201,101,local\n202,102,local\n",
    ],
)
def test_labels_may_have_two_columns_of_cells(tmp_path, labels):
    text, path = "pre,post\n101,201\n102,202\n201,301\n202,302\n", write(tmp_path, labels, "labels.csv")
    wiring = read(tmp_path, text, labels=path, inputs="sensory", inhibitory="local")
    assert [wiring.names[cell] for cell in wiring.inputs + wiring.inhibitory] == ["101", "102", "201", "202"]


def test_a_label_matches_in_any_case_and_with_a_full_stop(tmp_path):
    labels = write(tmp_path, "A,sensory\nB,Sensory.\nC,motor\n", "labels.csv")
    assert read_wiring(write(tmp_path, "pre,post\nA,B\nB,C\n"), labels=labels, inputs="sensory").inputs == [
        0,
        1,
    ]
