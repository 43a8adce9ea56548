"""Makes the solver known to Pyomo's three factories."""

from pyomo.contrib.appsi.base import SolverFactory as AppsiFactory
from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory
from pyomo.opt import SolverFactory as LegacyFactory

from pyomo_ddnorm.solver.appsi import AppsiDdsbc, LegacyAppsiDdsbc
from pyomo_ddnorm.solver.contrib import Ddsbc
from pyomo_ddnorm.solver.legacy import LegacyDdsbc

_DESCRIPTION = "Decision-diagram spatial branch-and-cut for models with scale terms"


def register() -> None:
    ContribFactory.register("ddsbc", doc=_DESCRIPTION)(Ddsbc)
    AppsiFactory.register("ddsbc", doc=_DESCRIPTION)(AppsiDdsbc)
    # Each of those has also registered a stock wrapper, which keeps options from call to call.
    for name, door in (("ddsbc", LegacyDdsbc), ("appsi_ddsbc", LegacyAppsiDdsbc)):
        LegacyFactory.register(name, doc=_DESCRIPTION)(door)
