"""The search tree of a solve, as a graph."""

from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np

from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.solver.statistics import Statistics


def search_tree(results: Any) -> nx.DiGraph:
    """The tree of a solve that had the option `record_tree=True`. Node 0 is the root.

    A node has a `depth`, a `bound`, a `fate` and a `domain`, which gives each variable's name a
    triple (lower, upper, hole). The `branch` of an edge says how a child differs from its sibling.
    """
    statistics = statistics_of(results)
    records, names = statistics.tree, list(statistics.variable_names)
    if records is None:
        raise ValueError("the solve kept no tree: solve with the option record_tree=True")
    tree = nx.DiGraph(status=statistics.status.value, best=statistics.best, bound=statistics.bound)
    for node, record in enumerate(records):
        triples, domain, depth = np.column_stack(record.domain) + 0.0, {}, 0
        changed = np.ones(len(triples), bool)
        if record.parent is not None:  # what has not changed is shared, to save memory
            parent = tree.nodes[record.parent]
            domain, depth = dict(parent["domain"]), parent["depth"] + 1
            changed = (triples != np.column_stack(records[record.parent].domain)).any(axis=1)
            tree.add_edge(record.parent, node, branch="")
        domain |= {names[j]: tuple(triples[j].tolist()) for j in np.flatnonzero(changed)}
        tree.add_node(node, depth=depth, bound=float(record.bound), fate=record.fate, domain=domain)
    for node in tree:
        children = list(tree.successors(node))
        for child, sibling in zip(children, children[1:] + children[-2:-1]):
            branch = _difference(records[child].domain, records[sibling].domain, names)
            tree.edges[node, child]["branch"] = branch
    return tree


def statistics_of(results: Any) -> Statistics:
    """From what any interface returns."""
    statistics = getattr(results, "ddsbc", results)
    if not isinstance(statistics, Statistics):
        raise TypeError(f"the results of a solve by ddsbc are needed, not {type(results).__name__}")
    return statistics


def _difference(own: Domain, other: Domain, names: Sequence[str]) -> str:
    """A condition on the first variable in which two domains share no more than a border."""
    lower, upper = np.maximum(own.lower, other.lower), np.minimum(own.upper, other.upper)
    hole = np.maximum(own.hole, other.hole)
    in_hole = (hole >= 0) & (lower >= -hole) & (upper <= hole)
    on_border = (lower == upper) & (own.lower < own.upper) & (other.lower < other.upper)
    for j in np.flatnonzero(in_hole | on_border | (lower > upper))[:1]:
        name = names[j]
        if own.lower[j] == own.upper[j]:
            return f"{name} = {own.lower[j] + 0.0:.3g}"
        if own.hole[j] >= max(-other.lower[j], other.upper[j], 0):
            return f"|{name}| > {own.hole[j]:.3g}" if own.hole[j] else f"{name} ≠ 0"
        if other.hole[j] >= max(-own.lower[j], own.upper[j]):
            return f"|{name}| ≤ {other.hole[j]:.3g}"
        if own.upper[j] <= other.upper[j]:
            return f"{name} ≤ {own.upper[j] + 0.0:.3g}"
        return f"{name} ≥ {own.lower[j] + 0.0:.3g}"
    return ""
