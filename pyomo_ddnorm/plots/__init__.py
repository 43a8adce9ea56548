"""Pictures of the method. Each function draws on `ax`, or on a new figure, and returns the axes."""

from pyomo_ddnorm.plots.cuts import plot_cuts
from pyomo_ddnorm.plots.diagram import plot_diagram
from pyomo_ddnorm.plots.envelope import plot_envelope
from pyomo_ddnorm.plots.path import plot_path
from pyomo_ddnorm.plots.search import plot_bounds, plot_tree

__all__ = ["plot_bounds", "plot_cuts", "plot_diagram", "plot_envelope", "plot_path", "plot_tree"]
