import bz2
import gzip
import json
import lzma
import struct

import networkx as nx
import numpy as np
import pytest
import scipy.io
import xlwt
from forms import links, saved, write, xlsx, zipped

from stimtrain.errors import InputError
from stimtrain.files import source
from stimtrain.files.wiring import read_wiring

ROWS = [["pre", "post", "weight"], [1, 2, 2], [2, 3, -1], [3, 1, 0]]
CSV = "\n".join(",".join(map(str, row)) for row in ROWS).encode()
RECORDS = [dict(zip(ROWS[0], row, strict=True)) for row in ROWS[1:]]
GRAPH = nx.DiGraph((pre, post, {"weight": weight}) for pre, post, weight in ROWS[1:])


def xls(rows):
    book = xlwt.Workbook()
    sheet = book.add_sheet("edges")
    for (row, column), value in np.ndenumerate(np.array(rows, object)):
        sheet.write(row, column, value)
    return saved(book.save)


def written(writer, graph=GRAPH):
    return saved(lambda stream: writer(graph, stream))


FORMS = {
    "a.csv.gz": gzip.compress(CSV),
    "a.csv.bz2": bz2.compress(CSV),
    "a.csv.xz": lzma.compress(CSV),
    "a.zip": zipped({"data/a.csv": CSV, "__MACOSX/data/._a.csv": "x", "README.txt": "Edges"}),
    "book.zip": zipped({"a.xlsx": xlsx(ROWS)}),
    "a.xls": xls(ROWS),
    "records.json": json.dumps(RECORDS),
    "rows.json": json.dumps(ROWS),
    "columns.json": json.dumps({title: column for title, *column in zip(*ROWS, strict=True)}),
    "a.jsonl": "\n".join(map(json.dumps, RECORDS)),
    "edges.json": json.dumps(nx.node_link_data(GRAPH, edges="edges")),
    "links.json": json.dumps(nx.node_link_data(GRAPH, edges="links")),
    "adjacency.json": json.dumps(nx.adjacency_data(GRAPH)),
    "cytoscape.json": json.dumps(nx.cytoscape_data(GRAPH)),
    "a.graphml": written(nx.write_graphml),
    "a.gexf": written(nx.write_gexf),
    "a.gml": written(nx.write_gml),
    "a.net": written(nx.write_pajek),
    "a.txt": written(nx.write_edgelist),
    "weighted.edgelist.gz": gzip.compress(written(nx.write_weighted_edgelist)),
    "multiline.adjlist": written(nx.write_multiline_adjlist),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_format_gives_the_same_wiring(tmp_path, name):
    wiring = read_wiring(write(tmp_path, FORMS[name], name))
    assert (links(wiring), wiring.names, wiring.inhibitory) == ("1>2 2>3", ["1", "2", "3"], [1])


def test_a_graph_keeps_its_lone_cells_their_attributes_and_its_lack_of_direction(tmp_path):
    graph = nx.Graph([("A", "B")])
    graph.add_node("C", transmitter="GABA")
    wiring = read_wiring(write(tmp_path, written(nx.write_graphml, graph)), inhibitory="gaba")
    assert (links(wiring), wiring.names, wiring.inhibitory) == ("A>B B>A", ["A", "B", "C"], [2])


def test_a_json_graph_is_directed_by_default_and_its_links_go_by_id(tmp_path):
    data = {"nodes": [{"id": "A"}, {"id": "B"}], "links": [{"source": "B", "target": "A"}]}
    assert links(read_wiring(write(tmp_path, json.dumps(data)))) == "B>A"
    for link in ({"source": 1, "target": 0}, {"from": "A", "to": "B"}, {"source": "A", "target": ["B"]}):
        with pytest.raises(InputError, match="must be a node's id"):
            read_wiring(write(tmp_path, json.dumps(data | {"links": [link]})))


def test_an_entry_chooses_among_the_files_of_an_archive(tmp_path):
    path = write(tmp_path, zipped({"a.csv": CSV, "b.csv": "x y\n"}))
    assert links(read_wiring(path, entry="b.csv")) == "x>y"
    with pytest.raises(InputError, match=r"more than one file \('a.csv', 'b.csv'\)"):
        read_wiring(path)


@pytest.mark.parametrize(
    "pack", [gzip.compress, bz2.compress, lzma.compress, lambda data: zipped({"a": data})]
)
def test_compressed_files_keep_the_limit(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(source, "MAX_BYTES", 10_000)
    with pytest.raises(InputError, match="bytes when unpacked"):
        read_wiring(write(tmp_path, pack(CSV + b"\n" * 10_000)))
    with pytest.raises(InputError, match="unpack it"):
        read_wiring(write(tmp_path, pack(pack(CSV))))


def test_xml_pulls_in_no_other_file(tmp_path):
    entity = f'<!DOCTYPE x [<!ENTITY a SYSTEM "{write(tmp_path, "1", "other")}">]><graphml'.encode()
    content = FORMS["a.graphml"].replace(b"<graphml", entity).replace(b">2<", b">&a;<")
    with pytest.raises(InputError, match="entity"):
        read_wiring(write(tmp_path, content))


def test_a_matlab_string_or_table_is_skipped(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def variable(category, *parts):
        return element(14, element(6, struct.pack("<II", category, 0)) + b"".join(parts))

    def unnamed(category, kind, data):
        return variable(category, element(5, struct.pack("<ii", 1, 1)), element(1, b""), element(kind, data))

    text = variable(
        17, *(element(1, word) for word in (b"names", b"MCOS", b"string")), unnamed(13, 6, bytes(4))
    )
    content = saved(scipy.io.savemat, {"J": [[0, 1], [0, 0]]}) + text + unnamed(9, 2, b"\0")
    assert links(read_wiring(write(tmp_path, content), rows="pre")) == "0>1"


def test_json_has_no_comments_and_one_cell_at_each_end(tmp_path):
    with pytest.raises(InputError, match="row 1: is not valid JSON"):
        read_wiring(write(tmp_path, f"// edges\n{json.dumps(RECORDS)}", "a.json"))
    several = [{"pre": "A", "post": ["B", "C"]}, {"pre": "B", "post": "C"}]
    with pytest.raises(InputError, match="is a list or a formula, not the name of one cell"):
        read_wiring(write(tmp_path, json.dumps(several)))
