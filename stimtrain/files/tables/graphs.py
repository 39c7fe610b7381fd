"""JSON, and the graph formats that networkx reads, turned into the rows of a table."""

import io
import json
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from stimtrain.files.tables.cells import tidy
from stimtrain.files.tables.markup import refuse_entities
from stimtrain.files.tables.source import MAX_CELLS, MAX_NEURONS, Source

_MARKS = {
    "graphml": re.compile(r"\A\s*<(?s:.*?)\bgraphml\b"),
    "gexf": re.compile(r"\A\s*<(?s:.*?)\bgexf\b"),
    "gml": re.compile(r"^ *graph\s{0,9}\[\s", re.MULTILINE),
    "pajek": re.compile(r"^\*vertices +\d", re.MULTILINE | re.IGNORECASE),
    "edgelist": re.compile(r"\A(?:#.*\n|\n)*[^\s,;]+([ \t,;])[^\s,;]+\1\{(?:'.*)?\} *$", re.MULTILINE),
}
_SAMPLE = 2**13


class Graph(NamedTuple):
    """What a graph file says besides its edges."""

    nodes: dict[str, set[str]]  # the values of each node's attributes, by its name
    directed: bool


def read_structured(source: Source, text: str) -> tuple[list[list[str]], Graph | None] | None:
    """Return the rows of a JSON or graph file, or None if the text is neither."""
    with source.parsing():
        if (data := _json(source, text)) is not None:
            graph = _json_graph(data)
            return (_json_rows(source, data), None) if graph is None else _graph_rows(source, graph)
        graph = _parse_graph(source, text)
        return None if graph is None else _graph_rows(source, graph)


def _parse_graph(source: Source, text: str) -> Any:
    marked = ((name, match) for name, mark in _MARKS.items() if (match := mark.search(text[:_SAMPLE])))
    form, match = next(marked, (source.suffix, None))
    if form not in (*_MARKS, ".adjlist"):
        if text.lstrip().startswith(("<?xml", "<!DOCTYPE", "<html")):
            raise source.error("is XML or HTML, but neither GraphML nor GEXF; save the table as CSV")
        return None
    import networkx as nx

    if form in ("graphml", "gexf"):
        refuse_entities(source, io.StringIO(text := text.lstrip()))
        if len(re.findall(r"<graph[\s>]", text)) > 1:
            raise source.error("holds more than one graph; save one alone")
        return nx.parse_graphml(text) if form == "graphml" else nx.read_gexf(io.StringIO(text))
    if form == "gml":
        graph = nx.parse_gml(text, label=None)
        labels = nx.get_node_attributes(graph, "label")
        return nx.relabel_nodes(graph, labels) if len(set(labels.values())) == len(graph) else graph
    lines = [line for line in text.split("\n") if line.strip() and not line.startswith("#")]
    if form == "pajek":
        return _parse_pajek(source, lines)
    if match:
        return nx.parse_edgelist(lines, None, match[1].strip(" ") or None, create_using=nx.MultiDiGraph)
    if "{" in text:
        return nx.parse_multiline_adjlist(iter(lines), create_using=nx.MultiDiGraph)
    return nx.parse_adjlist(lines, create_using=nx.DiGraph)


def _parse_pajek(source: Source, lines: list[str]) -> Any:
    """networkx obeys only the first heading after the vertices, so it is given one section at a time."""
    import networkx as nx

    sections: list[tuple[str, list[str]]] = []
    for line in map(str.strip, lines):
        if line.startswith("*"):
            sections.append((line.split()[0].lower().partition(":")[0], [line]))
        elif sections and not line.startswith("%"):
            sections[-1][1].append(line)
    (_, vertices), *sections = [section for section in sections if section[0] != "*network"]
    count = int(vertices[0].split()[1])
    source.limit(count, MAX_NEURONS, "neurons")
    described = {line.split()[0]: line for line in vertices[1:]}
    if stray := described.keys() - map(str, range(1, count + 1)):
        raise source.error(f"describes a vertex {min(stray)!r}, but *Vertices counts from 1 to {count}")
    numbers = [str(k) for k in range(1, count + 1)]
    vertices[1:] = [line if len((line := described.get(k, k)).split()) > 1 else f"{k} {k}" for k in numbers]
    parts = []
    for heading, (_, *rows) in sections:
        if heading not in ("*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix"):
            raise source.error(f"has a further section {heading}; save one network alone")
        if heading.endswith("list"):
            rows = [f"{row.split()[0]} {target}" for row in rows for target in row.split()[1:]]
        if rows:
            parts.append(nx.parse_pajek([*vertices, heading.removesuffix("list"), *rows]))
    graph = nx.MultiDiGraph() if any(part.is_directed() for part in parts) else nx.MultiGraph()
    graph.add_nodes_from(nx.parse_pajek(vertices).nodes(data=True))
    for part in parts:
        graph.add_edges_from((part.to_directed() if graph.is_directed() else part).edges(data=True))
    return graph


def _json(source: Source, text: str) -> Any:
    """Return the value in a JSON file, or the list of those on its lines. Numbers keep their spelling."""
    is_commented = source.suffix == ".json" and text.lstrip().startswith(("//", "/*"))
    if not (is_commented or re.match(r'\s*(\{\s*["}]|\[\s*[\[{\]])', text)):
        return None
    source.limit(text.count(","), MAX_CELLS, "cells")
    try:
        return json.loads(text, parse_float=str)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise source.error(
                f"is not valid JSON ({error.msg}, column {error.colno})", error.lineno
            ) from None
    return [json.loads(line, parse_float=str) for line in text.split("\n") if line.strip()]


def _json_graph(data: Any) -> Any:
    """Return the graph in networkx's node-link, adjacency or Cytoscape form, or None."""
    if not isinstance(data, dict) or not {"nodes", "elements"} & data.keys():
        return None
    import networkx as nx

    if "elements" in data:
        nodes, edges = ([item["data"] for item in data["elements"][part]] for part in ("nodes", "edges"))
    elif "adjacency" in data:
        return nx.adjacency_graph(data)
    else:
        nodes, edges = data["nodes"], data["links" if "links" in data else "edges"]
    # networkx's own reader takes a graph that does not say so for undirected, and knows only one spelling.
    graph = nx.MultiDiGraph() if data.get("directed", True) else nx.MultiGraph()
    nodes = [node if isinstance(node, dict) else {"id": node} for node in nodes]
    names = [str(node.get("id", node.get("name", k))) for k, node in enumerate(nodes)]
    graph.add_nodes_from(zip(names, nodes, strict=True))
    ends = ("from", "to") if edges and "from" in edges[0] else ("source", "target")
    ends = ("pre", "post") if edges and "pre" in edges[0] else ends
    # D3 gives a link's ends by their positions among the nodes.
    by_position = all(type(edge[end]) is int for edge in edges for end in ends) and not any(
        str(node.get("id", "")).isdigit() for node in nodes
    )
    positions = dict(enumerate(names)) if by_position else {}
    for edge in edges:
        pre, post = (positions[edge.pop(end)] if positions else str(edge.pop(end)) for end in ends)
        graph.add_edges_from([(pre, post, edge)])
    return graph


def _json_rows(source: Source, data: Any) -> list[list[str]]:
    if isinstance(data, dict) and {"columns", "data"} <= data.keys():  # pandas' "split"
        data = [data["columns"], *data["data"]]
    elif isinstance(data, dict) and len(data) == 1:  # a list under a name
        (data,) = data.values()
    elif isinstance(data, dict) and all(isinstance(column, list) for column in data.values()):
        data = [[*data], *map(list, zip(*data.values(), strict=True))]
    if isinstance(data, list) and all(isinstance(row, list) for row in data):
        return [[*map(_text, row)] for row in data]
    if isinstance(data, list) and all(isinstance(record, dict) for record in data):
        return _tabulate(source, data)
    raise source.error("is JSON, but neither a list of records or of rows nor a graph with nodes and edges")


def _graph_rows(source: Source, graph: Any) -> tuple[list[list[str]], Graph]:
    source.limit(len(graph), MAX_NEURONS, "neurons")
    edges = list(graph.edges(data=True))
    if not graph.is_directed():
        edges += [(post, pre, data) for pre, post, data in edges if pre != post]
    weighted = any("weight" in data for _, _, data in edges)
    defaults = ({"weight": 1} if weighted else {}) | graph.graph.get("edge_default", {})
    own = [{k: v for k, v in (defaults | data).items() if k not in ("id", "key")} for _, _, data in edges]
    titles, *attributes = _tabulate(source, own)
    rows = [[str(pre), str(post), *rest] for (pre, post, _), rest in zip(edges, attributes, strict=True)]
    nodes = {tidy(str(name)): _words(data.values()) for name, data in graph.nodes(data=True)}
    return [["source", "target", *titles], *rows], Graph(nodes, graph.is_directed())


def _tabulate(source: Source, records: list[dict[str, Any]]) -> list[list[str]]:
    keys = list(dict.fromkeys(key for record in records for key in record))
    source.limit(len(keys) * len(records), MAX_CELLS, "cells")
    return [[*map(str, keys)], *([_text(record.get(key)) for key in keys] for record in records)]


def _words(values: Iterable[Any]) -> set[str]:
    return {tidy(value) for value in values if isinstance(value, str)} - {""}


def _text(value: Any) -> str:
    return "" if value is None else str(value)
