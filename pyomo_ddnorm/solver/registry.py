"""Makes the solver and the transformations known to Pyomo's factories, without loading them."""

from pkgutil import resolve_name
from typing import Any

from pyomo.common.factory import Factory
from pyomo.contrib.appsi.base import SolverFactory as AppsiFactory
from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory
from pyomo.core.base import TransformationFactory
from pyomo.opt.base.solvers import LegacySolverFactory as LegacyFactory

_SOLVER = "Proves the optimum of models with sparsity and norm terms"
_ENTRIES = [
    (ContribFactory, "ddsbc", "solver.contrib:Ddsbc", _SOLVER),
    (AppsiFactory, "ddsbc", "solver.appsi:AppsiDdsbc", _SOLVER),
    (LegacyFactory, "ddsbc", "solver.legacy:LegacyDdsbc", _SOLVER),
    (LegacyFactory, "appsi_ddsbc", "solver.appsi:LegacyAppsiDdsbc", _SOLVER),
    (
        TransformationFactory,
        "ddnorm.cuts",
        "modeling.transformations.cuts:CutsTransformation",
        "Relaxes sparsity and norm terms to linear cuts",
    ),
    (
        TransformationFactory,
        "ddnorm.mip",
        "modeling.transformations.mip:MipTransformation",
        "Replaces sparsity and norm terms by their exact mixed-integer reformulation",
    ),
]


class _Deferred:
    """Stands for a class, which it imports when it is called, subclassed or asked anything."""

    def __init__(self, path: str) -> None:
        self.load = lambda: resolve_name(f"pyomo_ddnorm.{path}")

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.load()(*args, **keywords)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "load")(), name)

    def __instancecheck__(self, instance: object) -> bool:
        return isinstance(instance, self.load())

    def __mro_entries__(self, _: object) -> tuple[type]:
        return (self.load(),)


def register() -> None:
    # The newer factories' own `register` would subclass the solver at once, for a stock classic
    # wrapper. That one keeps options from call to call, so we bring our own.
    for factory, name, path, description in _ENTRIES:
        Factory.register(factory, name, description)(_Deferred(path))
