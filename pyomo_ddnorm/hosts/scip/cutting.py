"""Hand the cuts of our callbacks, and of the user's, to SCIP's LP."""

from typing import Any

from pyscipopt import SCIP_RESULT

from pyomo_ddnorm.cuts.callbacks import Cut, cut_callbacks
from pyomo_ddnorm.hosts.scip.terms import Box, Terms
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.search.ledger import Ledger


class Cutter:
    """Cheap callbacks run at every node. Under "auto", the dearer ones run at the root only."""

    def __init__(self, ledger: Ledger, terms: Terms) -> None:
        settings = ledger.settings
        self.ledger, self.terms, self.model = ledger, terms, terms.model
        self.callbacks = cut_callbacks(
            terms.problem, settings.width, settings.separation, settings.diagram != "off"
        )

    def separate(self, box: Box, point: Floats) -> Any:
        """Add the user's cuts, and those of the cheapest callback that finds any."""
        deep = self.model.getDepth() > 0
        result = self._add(self._user_cuts(point), box, point, local=False)
        thorough = not deep or self.ledger.settings.diagram == "on"
        for callback in self.callbacks if thorough else self.callbacks[:1]:
            if result != SCIP_RESULT.DIDNOTFIND or self.ledger.clock.expired:
                break
            result = self._add(callback(box.domain, point), box, point, local=deep)
        return result

    def enforce(self, box: Box, point: Floats) -> Any:
        """Add the cheapest cuts, which SCIP must then take."""
        cuts = self.callbacks[0](box.domain, point)
        return self._add(cuts, box, point, local=self.model.getDepth() > 0, force=True)

    def _user_cuts(self, point: Floats) -> list[Cut]:
        callback = self.ledger.settings.cut_callback
        cuts = callback(point[: self.terms.size].copy()) if callback else ()
        return [Cut("user", *cut) for cut in cuts]

    def _add(
        self, cuts: list[Cut], box: Box, point: Floats, local: bool, force: bool = False
    ) -> Any:
        columns, model = self.terms.columns, self.model
        lower, upper = (box.lower, box.upper) if local else (columns.lower, columns.upper)
        result, least = SCIP_RESULT.DIDNOTFIND, 2 * model.feastol()
        for cut in cuts:
            if (scaled := columns.scaled_cut(*cut[1:], lower, upper)) is None:
                continue
            used, coefficients, bound = scaled
            excess = coefficients @ (point[used] / columns.unit[used]) - bound
            if not excess > least * max(1, abs(bound)):
                continue
            row = model.createEmptyRowUnspec(cut.kind, None, bound, local=local)
            model.cacheRowExtensions(row)
            for j, coefficient in zip(used.tolist(), coefficients.tolist()):
                model.addVarToRow(row, columns.transformed[j], coefficient)
            model.flushRowExtensions(row)
            empty = model.addCut(row, forcecut=force or cut.kind == "user")
            if not local and not empty:
                model.addPoolCut(row)
            model.releaseRow(row)
            self.ledger.cuts[cut.kind] += 1
            if empty:
                return SCIP_RESULT.CUTOFF
            result = SCIP_RESULT.SEPARATED
        return result
