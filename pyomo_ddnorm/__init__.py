"""Proved optima for Pyomo models with sparsity and norm terms.

Importing the package registers the solver `ddsbc`, and the transformations `ddnorm.cuts` and
`ddnorm.mip`.
"""

from pyomo_ddnorm.modeling.constraint import ScaleConstraint
from pyomo_ddnorm.modeling.losses import (
    huber_loss,
    logistic_loss,
    poisson_loss,
    quantile_loss,
    squared_loss,
)
from pyomo_ddnorm.modeling.terms import capped_l1, l0, log_sum, lp, mcp, norm, scad, scale
from pyomo_ddnorm.solver import registry as _registry
from pyomo_ddnorm.solver.appsi import AppsiDdsbc
from pyomo_ddnorm.solver.contrib import Ddsbc
from pyomo_ddnorm.version import __version__

__all__ = [
    "AppsiDdsbc",
    "Ddsbc",
    "ScaleConstraint",
    "__version__",
    "capped_l1",
    "l0",
    "log_sum",
    "huber_loss",
    "logistic_loss",
    "poisson_loss",
    "quantile_loss",
    "lp",
    "mcp",
    "norm",
    "scad",
    "scale",
    "squared_loss",
]

_registry.register()
