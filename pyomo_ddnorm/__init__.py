"""Proved optima for Pyomo models with sparsity and norm terms.

Importing the package registers the solver `ddsbc`, and the transformations `ddnorm.cuts` and
`ddnorm.mip`.

In each term, `x` is a variable, an indexed variable, a slice, or any iterable of linear
expressions. `weights` multiplies what each entry pays. It and the other parameters are a number, a
mutable Param, or one of those for each entry.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from pyomo_ddnorm.modeling.constraint import ScaleConstraint
from pyomo_ddnorm.solver import registry as _registry
from pyomo_ddnorm.version import __version__

__all__ = [
    "ScaleConstraint",
    "l0",
    "lp",
    "scad",
    "mcp",
    "capped_l1",
    "log_sum",
    "piecewise",
    "scale",
    "norm",
    "squared_loss",
    "logistic_loss",
    "poisson_loss",
    "huber_loss",
    "quantile_loss",
    "explain_infeasibility",
    "Ddsbc",
    "AppsiDdsbc",
    "__version__",
]

if TYPE_CHECKING:
    from pyomo_ddnorm.modeling.losses import (
        huber_loss,
        logistic_loss,
        poisson_loss,
        quantile_loss,
        squared_loss,
    )
    from pyomo_ddnorm.modeling.terms import (
        capped_l1,
        l0,
        log_sum,
        lp,
        mcp,
        norm,
        piecewise,
        scad,
        scale,
    )
    from pyomo_ddnorm.solver.appsi import AppsiDdsbc
    from pyomo_ddnorm.solver.contrib import Ddsbc
    from pyomo_ddnorm.solver.infeasibility import explain_infeasibility
else:
    _HOMES = (
        "modeling.terms",
        "modeling.losses",
        "solver.contrib",
        "solver.appsi",
        "solver.infeasibility",
    )

    def __getattr__(name: str) -> object:
        """These names need numba and scipy, so they load on first use."""
        if name in __all__:
            for home in _HOMES:
                if found := getattr(import_module(f"{__name__}.{home}"), name, None):
                    return globals().setdefault(name, found)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


_registry.register()
