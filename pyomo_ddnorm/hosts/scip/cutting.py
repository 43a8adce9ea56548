"""Hand the cuts of our callbacks, and of the user's, to SCIP's LP."""

import math
from collections.abc import Callable
from typing import Any, cast

from pyscipopt import SCIP_RESULT

from pyomo_ddnorm.cuts.callbacks import Cut, DiagramCuts, EnvelopeCuts, scale_rows
from pyomo_ddnorm.cuts.rows import RowCuts
from pyomo_ddnorm.hosts.scip.terms import Box, Terms
from pyomo_ddnorm.mechanisms import attempt
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.search.ledger import Ledger

_WORK_PER_ITERATION = 1000  # that of row cuts: a twentieth of the time of a simplex iteration
_WORK_PER_ROW = 400_000


class Cutter:
    """Envelopes cut at every node. Under "auto", the diagrams of budgets cut at the root only,
    and those of linear rows as often as they have earned.
    """

    def __init__(
        self, ledger: Ledger, terms: Terms, bound: Callable[[], float] | None = None
    ) -> None:
        """`bound` tells SCIP's present bound, in the problem's units."""
        self._bound, self._before = bound, math.nan
        settings, problem, work = ledger.settings, terms.problem, ledger.diagrams
        self.ledger, self.terms, self.model = ledger, terms, cast(Any, terms.model)
        self._envelopes, used = EnvelopeCuts(problem), settings.diagram != "off"
        self._budgets = [
            DiagramCuts(row, settings.width, settings.separation, work)
            for row in (scale_rows(problem) if used else [])
        ]
        self._root = Domain.box(
            *(ends[: terms.size] for ends in (terms.columns.lower, terms.columns.upper))
        )
        self._rows = RowCuts(
            problem,
            self._root,
            settings.width,
            settings.separation,
            work,
            lambda: ledger.clock.remaining,
        )
        self._uses_rows = used and len(self._rows.indices) > 0
        self._pending: tuple[int, float] | None = None  # the node and the LP's value at a round

    def separate(self, box: Box, point: Floats) -> Any:
        """Add the user's cuts, those of the cheapest callback that finds any, and those of rows."""
        deep, forced = self.model.getDepth() > 0, self.ledger.settings.diagram == "on"
        self._settle(deep)
        if self._bound and not deep:
            if not (self.ledger.cuts["diagram"] or self.ledger.cuts["row"]):
                self._before = self._bound()
            elif not math.isnan(self._before):
                self.ledger.cut_root(self._before, self._bound())
        result = self._add(self._user_cuts(point), box, point, local=False)
        budgets: list[Any] = self._budgets if forced or not deep else []
        named = [
            ("cut/scip_envelope", self._envelopes),
            *(("cut/scip_diagram", b) for b in budgets),
        ]
        for name, callback in named:
            if result == SCIP_RESULT.DIDNOTFIND and not self.ledger.clock.expired:
                cuts = attempt(name, callback, box.domain, point) or []
                result = self._add(cuts, box, point, local=deep)
        if result != SCIP_RESULT.CUTOFF and self._uses_rows and (forced or self._rows_are_due()):
            self._pending = self.model.getCurrentNode().getNumber(), self.model.getLPObjVal()
            self._root = self._root if deep else box.domain.copy()
            cuts = attempt("cut/scip_row", self._rows, self._root, point) or []
            more = self._add(cuts, box, point, local=False)
            result = result if more == SCIP_RESULT.DIDNOTFIND else more
        return result

    def _rows_are_due(self) -> bool:
        """Rounds that have earned nothing take a small share of the time so far."""
        rows, allowed = self._rows, _WORK_PER_ITERATION * self.model.getNLPIterations()
        if rows.spent and rows.has_credit:
            return True
        return bool(allowed > 2 * rows.spent + _WORK_PER_ROW * len(rows.indices))

    def _settle(self, deep: bool) -> None:
        """Credit the last round of row cuts with what the LP has gained since."""
        pending, self._pending = self._pending, None
        if pending and pending[0] == self.model.getCurrentNode().getNumber():
            before, after = pending[1], self.model.getLPObjVal()
            gap = self.model.getCutoffbound() - before
            gap = gap if 0 < gap < 1e19 else abs(before) + abs(after)
            self._rows.earn((after - before) / gap if gap else 0.0, at_root=not deep)

    def enforce(self, box: Box, point: Floats) -> Any:
        """Add the cheapest cuts, which SCIP must then take."""
        cuts = self._envelopes(box.domain, point)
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
