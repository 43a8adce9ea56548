"""Makes the solver and the transformations known to Pyomo's factories."""

from pyomo.contrib.appsi.base import SolverFactory as AppsiFactory
from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory
from pyomo.core.base import TransformationFactory
from pyomo.opt import SolverFactory as LegacyFactory

from pyomo_ddnorm.modeling.transformations.cuts import CutsTransformation
from pyomo_ddnorm.modeling.transformations.mip import MipTransformation
from pyomo_ddnorm.solver.appsi import AppsiDdsbc, LegacyAppsiDdsbc
from pyomo_ddnorm.solver.contrib import Ddsbc
from pyomo_ddnorm.solver.legacy import LegacyDdsbc

_DESCRIPTION = "Decision-diagram spatial branch-and-cut for models with scale terms"
_TRANSFORMATIONS = {"ddnorm.cuts": CutsTransformation, "ddnorm.mip": MipTransformation}


def register() -> None:
    ContribFactory.register("ddsbc", doc=_DESCRIPTION)(Ddsbc)
    AppsiFactory.register("ddsbc", doc=_DESCRIPTION)(AppsiDdsbc)
    # Each of those has also registered a stock wrapper, which keeps options from call to call.
    for name, door in (("ddsbc", LegacyDdsbc), ("appsi_ddsbc", LegacyAppsiDdsbc)):
        LegacyFactory.register(name, doc=_DESCRIPTION)(door)
    for name, transformation in _TRANSFORMATIONS.items():
        TransformationFactory.register(name, doc=transformation.__doc__)(transformation)
