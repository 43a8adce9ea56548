"""SCIP's parameters, where they differ from its defaults."""

import atexit
from contextlib import ExitStack
from importlib import resources

from pyomo_ddnorm.hosts.scip.interrupts import clock_hears_interrupts
from pyomo_ddnorm.search.ledger import Ledger

_FILES = ExitStack()  # holds a copy on disk, if the package is in a zip
atexit.register(_FILES.close)
_IPOPT_OPTIONS = _FILES.enter_context(resources.as_file(resources.files(__package__) / "ipopt.opt"))

FOR_POINTS_ONLY = {"limits/stallnodes": 2000, "limits/gap": 1e-5}
ALWAYS: dict[str, bool | float | str] = {
    "constraints/components/maxprerounds": 0,  # it would solve parts without our handler
    "constraints/components/propfreq": -1,
    "nlpi/ipopt/optfile": str(_IPOPT_OPTIONS),
    "timing/clocktype": 2,  # the wall clock
    "timing/statistictiming": False,
    # On library models with terms, each of these took a tenth to a half of the root for little.
    "heuristics/mpec/freq": -1,
    "heuristics/multistart/freq": -1,
    "heuristics/undercover/freq": -1,
    "heuristics/nlpdiving/freq": -1,
    "heuristics/rens/nodesofs": 50,
    "heuristics/rens/maxnodes": 100,
    "branching/relpscost/maxreliable": 1,
    "branching/relpscost/initcand": 20,
    "branching/relpscost/inititer": 50,
    "branching/relpscost/sbiterquot": 0.1,
    "branching/relpscost/sbiterofs": 5000,
    "propagating/probing/maxuseless": 100,
    "propagating/probing/maxtotaluseless": 20,
    "propagating/obbt/itlimitfactor": 0.5,
    "propagating/obbt/minitlimit": 1000,
    "separating/aggregation/freq": 0,
    "separating/aggregation/maxroundsroot": 20,
    "separating/aggregation/maxaggrsroot": 3,
    "separating/aggregation/maxfailsroot": 30,
}
# A search that is only after a point has no use for a strong root.
_BRIEFLY = {
    "separating/maxroundsroot": 5,
    "presolving/maxrestarts": 0,
    "propagating/obbt/freq": -1,
    "nodeselection/dfs/stdpriority": 10**6,
    "heuristics/subnlp/nodesfactor": 2.0,
    "heuristics/alns/freq": -1,
    "heuristics/rens/freq": -1,
    "branching/relpscost/minreliable": 0,
    "branching/relpscost/maxreliable": 0,
}
# These search copies that lack the handler, in which any point seems to beat the best.
BLIND_TO_HANDLER = {f"heuristics/{name}/freq": -1 for name in ("alns", "crossover", "rins", "gins")}


def parameters(ledger: Ledger, tolerance: float) -> dict[str, bool | float | str]:
    chosen = ALWAYS | {"numerics/feastol": tolerance, "misc/catchctrlc": clock_hears_interrupts()}
    if ledger.settings.node_limit < 2**62:
        chosen["limits/totalnodes"] = int(ledger.settings.node_limit - ledger.nodes)
    if ledger.tree is not None:
        chosen |= {"presolving/maxrestarts": 0, "estimation/restarts/restartpolicy": "n"}
    return chosen | _BRIEFLY if ledger.settings.is_neighbourhood else chosen
