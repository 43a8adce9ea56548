"""SCIP's parameters, where they differ from its defaults."""

from pyomo_ddnorm.hosts.scip.interrupts import clock_hears_interrupts
from pyomo_ddnorm.search.ledger import Ledger

FOR_POINTS_ONLY = {"limits/stallnodes": 2000, "limits/gap": 1e-5}
ALWAYS: dict[str, bool | float | str] = {
    "constraints/components/maxprerounds": 0,  # it would solve parts without our handler
    "constraints/components/propfreq": -1,
    "timing/clocktype": 2,  # the wall clock
    "timing/statistictiming": False,
    # On library models with terms, each of these took a tenth to a half of the root for little.
    "heuristics/mpec/freq": -1,
    "heuristics/multistart/freq": -1,
    "heuristics/undercover/freq": -1,
    "propagating/probing/maxuseless": 100,
    "propagating/probing/maxtotaluseless": 20,
    "propagating/obbt/itlimitfactor": 0.5,
    "propagating/obbt/minitlimit": 1000,
    "separating/aggregation/freq": 0,
    "separating/aggregation/maxroundsroot": 20,
    "separating/aggregation/maxaggrsroot": 3,
    "separating/aggregation/maxfailsroot": 30,
}


def parameters(ledger: Ledger, tolerance: float) -> dict[str, bool | float | str]:
    chosen = ALWAYS | {"numerics/feastol": tolerance, "misc/catchctrlc": clock_hears_interrupts()}
    if ledger.settings.node_limit < 2**62:
        chosen["limits/totalnodes"] = int(ledger.settings.node_limit - ledger.nodes)
    if ledger.tree is not None:
        chosen |= {"presolving/maxrestarts": 0, "estimation/restarts/restartpolicy": "n"}
    return chosen
