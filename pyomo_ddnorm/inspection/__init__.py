"""Diagrams and search trees as networkx graphs, to look at, to compute on, and to export."""

from pyomo_ddnorm.inspection.diagrams import constraint_diagram, function_diagram
from pyomo_ddnorm.inspection.files import write_graph
from pyomo_ddnorm.inspection.oracle import longest_path, separate
from pyomo_ddnorm.inspection.segments import segment_diagram
from pyomo_ddnorm.inspection.trees import search_tree

__all__ = [
    "constraint_diagram",
    "function_diagram",
    "longest_path",
    "search_tree",
    "segment_diagram",
    "separate",
    "write_graph",
]
