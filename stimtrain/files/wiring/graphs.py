"""The graph formats that networkx reads, as edge lists."""

import io
import re
from typing import Any

import networkx as nx
import pandas as pd

from stimtrain.files.cells import tidy
from stimtrain.files.grids import as_grid, read_json
from stimtrain.files.source import MAX_CELLS, MAX_NEURONS, Source
from stimtrain.files.table import Table


def read_graph(source: Source) -> tuple[Table, dict[str, set[str]]] | None:
    """Return a graph's edges, and the values of each node's attributes by name; None if it is no graph."""
    if source.format != "text":
        return None
    with source.parsing():
        if (graph := _json_graph(source, read_json(source)) or _parsed(source)) is None:
            return None
        edges = list(graph.to_directed().edges(data=True))
        defaults = {"weight": 1} if any("weight" in data for _, _, data in edges) else {}
        defaults |= graph.graph.get("edge_default", {})
        source.limit(len(edges) * len({key for _, _, data in edges for key in data}), MAX_CELLS, "cells")
        rows = [{"source": pre, "target": post} | defaults | data for pre, post, data in edges]
    if not rows:
        raise source.error("holds no synapses")
    frame = pd.DataFrame(rows, dtype=object).drop(columns=["id", "key"], errors="ignore")
    nodes = {
        tidy(str(name)): {tidy(value) for value in data.values() if isinstance(value, str)}
        for name, data in graph.nodes(data=True)
    }
    return Table(source, as_grid(frame), [*map(str, frame.columns)]), nodes


def _parsed(source: Source) -> Any:
    text, start = source.text.lstrip(), source.text.lstrip()[: 2**13]
    if start.startswith("<") and (form := re.search(r"\b(graphml|gexf)\b", start)):
        if len(re.findall(r"<graph[\s>]", text)) > 1:
            raise source.error("holds more than one graph; save one alone")
        return nx.parse_graphml(text) if form[1] == "graphml" else nx.read_gexf(io.StringIO(text))
    if re.search(r"(?m)^ *graph\s{0,9}\[\s", start):
        graph = nx.parse_gml(text, label=None)
        labels = nx.get_node_attributes(graph, "label")
        return nx.relabel_nodes(graph, labels) if len(set(labels.values())) == len(graph) else graph
    lines = (line.strip() for line in io.StringIO(text) if line.strip() and line[0] not in "#%")
    if re.search(r"(?im)^\*vertices +\d", start):
        return _pajek(source, "\n".join(lines))
    if match := re.match(r"(?m)(?:#.*\n|\n)*[^\s,;]+([ \t,;])[^\s,;]+\1\{(?:'.*)?\} *$", start):
        return nx.parse_edgelist(lines, None, match[1].strip(" ") or None, create_using=nx.MultiDiGraph)
    if source.suffix == ".adjlist":
        parse = nx.parse_multiline_adjlist if "{" in text else nx.parse_adjlist
        return parse(lines, create_using=nx.MultiDiGraph)
    return None


def _pajek(source: Source, text: str) -> Any:
    """networkx obeys only the first heading after the vertices, so it is given one section at a time."""
    parts = [part.strip().split("\n") for part in re.split(r"(?m)^(?=\*)", text)[1:]]
    (heading, *described), *sections = [part for part in parts if not part[0].lower().startswith("*network")]
    source.limit(count := int(heading.split()[1]), MAX_NEURONS, "neurons")
    vertices = {str(k): f"{k} {k}" for k in range(1, count + 1)}
    vertices |= {line.split()[0]: line for line in described if len(line.split()) > 1}
    if len(vertices) > count:
        raise source.error(f"describes other vertices than those that *Vertices counts, from 1 to {count}")
    start = [heading, *vertices.values()]
    graph = nx.MultiDiGraph(nx.parse_pajek(start))
    for title, *rows in sections:
        if not (kind := re.match(r"(\*arcs|\*edges|\*matrix)(list)?\b", title.lower())):
            raise source.error(f"has a further section {title}; save one network alone")
        if kind[2]:
            rows = [f"{row.split()[0]} {target}" for row in rows for target in row.split()[1:]]
        graph.add_edges_from(nx.parse_pajek([*start, kind[1], *rows]).to_directed().edges(data=True))
    return graph


def _json_graph(source: Source, data: Any) -> Any:
    """Return the graph in networkx's node-link, adjacency or Cytoscape form, or None."""
    if not isinstance(data, dict) or not {"nodes", "elements"} & data.keys():
        return None
    if "adjacency" in data:
        return nx.adjacency_graph(data)
    if "elements" in data:
        nodes, edges = ([item["data"] for item in data["elements"][part]] for part in ("nodes", "edges"))
        nodes = [node | {"id": node.get("value", node.get("id"))} for node in nodes]
    else:
        nodes, edges = data["nodes"], data["links" if "links" in data else "edges"]
    ids = {repr(node["id"]) for node in nodes if isinstance(node, dict) and "id" in node}
    if not {repr(edge.get(end)) for edge in edges for end in ("source", "target")} <= ids:
        raise source.error("each edge needs a source and a target, and each of those must be a node's id")
    graph = {"directed": data.get("directed", True), "nodes": nodes, "edges": edges}
    return nx.node_link_graph(graph, edges="edges")
