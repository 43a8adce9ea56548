"""Graphs as GraphML, DOT and node-link JSON. Whatever a name holds stays text."""

import json
import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import networkx as nx

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def write_graph(graph: nx.DiGraph, path: str | os.PathLike[str]) -> None:
    """Writes a diagram or a search tree. The suffix is .graphml, .dot, .gv or .json."""
    formats = {".graphml": _graphml, ".dot": _dot, ".gv": _dot, ".json": _node_link}
    file = Path(path)
    if file.suffix.lower() not in formats:
        raise ValueError(f"'{file.name}' must end in one of {', '.join(formats)}")
    file.write_text(formats[file.suffix.lower()](graph) + "\n", encoding="utf-8")


def _node_link(graph: nx.DiGraph) -> str:
    return _json(nx.node_link_data(graph, edges="edges"))


def _json(value: Any) -> str:
    return json.dumps(_finite(value), ensure_ascii=False, allow_nan=False)


def _finite(value: Any) -> Any:
    """JSON has no infinity, so it becomes a string that Python and JavaScript both convert."""
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return json.dumps(value) if isinstance(value, float) and not math.isfinite(value) else value


def _scalar(value: Any) -> Any:
    """GraphML and DOT have no containers, so a domain is a string of JSON."""
    return _json(value) if isinstance(value, Mapping | list | tuple) else value


def _graphml(graph: nx.DiGraph) -> str:
    flat = graph.copy()
    for attributes in [flat.graph, *flat.nodes.values(), *flat.edges.values()]:
        attributes.update({key: _scalar(value) for key, value in attributes.items()})
    text = "\n".join(nx.generate_graphml(flat))
    return '<?xml version="1.0" encoding="utf-8"?>\n' + _NOT_XML.sub("\ufffd", text)


def _dot(graph: nx.DiGraph) -> str:
    """Graphviz shows a node's state, or its bound and fate, and an edge's label or branch."""
    lines = ["digraph {", f"  graph {_attributes(graph.graph)};"]
    for node, data in graph.nodes.items():
        shown = [data[key] for key in ("state", "bound", "fate") if key in data]
        lines.append(f"  {_quoted(node)} {_attributes(data | {'label': _caption(shown, ' ')})};")
    for tail, head, data in graph.edges(data=True):
        shown = [data[key] for key in ("variable", "label", "branch") if key in data]
        exact = {"value": data["label"]} if "label" in data else {}
        attributes = _attributes(data | exact | {"label": _caption(shown, " = ")})
        lines.append(f"  {_quoted(tail)} -> {_quoted(head)} {attributes};")
    return "\n".join([*lines, "}"])


def _caption(parts: list[Any], joint: str) -> str:
    """Graphviz would read an ampersand in a label as the start of an entity."""
    text = joint.join(f"{part:.4g}" if isinstance(part, float) else str(part) for part in parts)
    return text.replace("&", "&amp;")


def _attributes(data: Mapping[str, Any]) -> str:
    renamed = {"layer": "level"}  # a `layer` in Graphviz is an overlay of the drawing
    pairs = (f"{_quoted(renamed.get(key, key))}={_quoted(_scalar(v))}" for key, v in data.items())
    return f"[{', '.join(pairs)}]"


def _quoted(value: Any) -> str:
    escaped = str(value).replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
    return f'"{escaped}"'
