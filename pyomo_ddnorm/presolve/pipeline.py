"""The order of the reductions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from pyomo_ddnorm.mechanisms import attempt
from pyomo_ddnorm.numerics.arrays import Bools
from pyomo_ddnorm.presolve.absolute import linearise_kinks, split_kinked_losses
from pyomo_ddnorm.presolve.aliases import merge_aliases
from pyomo_ddnorm.presolve.balls import square_rows
from pyomo_ddnorm.presolve.clipped import shift_clipped_squares
from pyomo_ddnorm.presolve.compaction import restricted
from pyomo_ddnorm.presolve.cones import take_roots
from pyomo_ddnorm.presolve.dependent_rows import drop_dependent_rows
from pyomo_ddnorm.presolve.editing import is_opaque, marked
from pyomo_ddnorm.presolve.epigraphs import fold_epigraphs
from pyomo_ddnorm.presolve.exponentials import gather_exponentials
from pyomo_ddnorm.presolve.idle_rows import drop_idle_rows
from pyomo_ddnorm.presolve.least_sizes import split_least_sizes
from pyomo_ddnorm.presolve.linear_terms import straighten_terms
from pyomo_ddnorm.presolve.peaks import choose_peaks
from pyomo_ddnorm.presolve.quotients import homogenise
from pyomo_ddnorm.presolve.reduction import Reduction
from pyomo_ddnorm.presolve.rising import peel_objective, peel_rows
from pyomo_ddnorm.presolve.scaling import rescale
from pyomo_ddnorm.presolve.signed_parts import merge_signed_parts
from pyomo_ddnorm.presolve.squares import gather_squares
from pyomo_ddnorm.presolve.substitution import substitute_defined, substitute_residuals
from pyomo_ddnorm.presolve.switches import merge_switches
from pyomo_ddnorm.problem.problem import Problem

_MOST_PASSES = 6
Step = Callable[[Problem], Reduction | None]


@dataclass(frozen=True)
class Presolve:
    """`suits` says that a host wants a problem as it stands, and `allows` may veto a reduction."""

    suits: Callable[[Problem], bool]
    allows: Callable[[Reduction], bool]
    seconds_left: Callable[[], float]
    has_domains: bool = True  # the host may be one that takes least sizes of either sign
    may_use_scip: bool = False

    def reduced(self, problem: Problem, kept: Bools) -> Reduction:
        """The bounds of the variables marked as `kept` are not left out."""

        def keeping(step: Callable[[Problem, Bools], Reduction | None]) -> Step:
            return lambda now: step(
                now, np.pad(kept, (0, now.size - len(kept)), constant_values=True)
            )

        respellings: dict[str, Step] = {
            "kinked_losses": split_kinked_losses,
            "linear_terms": straighten_terms,
            "cones": take_roots,
            "epigraphs": keeping(fold_epigraphs),
            "squares": gather_squares,
            "exponentials": gather_exponentials,
            "rising_objective": peel_objective,
            "rising_rows": peel_rows,
            "quotients": keeping(homogenise),
            "least_sizes": partial(split_least_sizes, has_domains=self.has_domains),
            "absolute": linearise_kinks,
            "signed_parts": merge_signed_parts,
            "switches": merge_switches,
            "aliases": merge_aliases,
            "idle_rows": drop_idle_rows,
        }
        # These would hide the structure that a specialist needs.
        preparations: dict[str, Step] = {
            "clipped": lambda now: shift_clipped_squares(now, self.seconds_left() / 2),
            "peaks": choose_peaks,
            "balls": partial(square_rows, may_use_scip=self.may_use_scip),
            "dependent_rows": drop_dependent_rows,
        }
        whole = Reduction(problem)
        for _ in range(_MOST_PASSES):
            before = whole
            whole = self._applied(whole, respellings)
            if whole is before:
                break
        respelled = self._compact(whole)
        if self.suits(respelled.problem):
            return respelled
        squared = self._applied(whole, {"residuals": keeping(substitute_residuals)})
        if squared is not whole and self.suits((squared := self._compact(squared)).problem):
            return squared
        before = self._applied(whole, preparations)
        whole = self._applied(before, {"substitution": keeping(substitute_defined)})
        if whole is not before:
            whole = self._applied(whole, {"idle_rows": drop_idle_rows})
        return self._compact(self._applied(whole, {"scaling": rescale}))

    def _compact(self, whole: Reduction) -> Reduction:
        return self._applied(whole, {"compaction": partial(_compacted, whole)})

    def _applied(self, whole: Reduction, steps: Mapping[str, Step]) -> Reduction:
        for name, step in steps.items():
            if not self.seconds_left():
                break
            found = attempt(f"reduction/{name}", step, whole.problem)
            if found and self.allows(found):
                whole = whole.then(found)
        return whole


def _compacted(whole: Reduction, problem: Problem) -> Reduction | None:
    gone = marked(problem.size, whole.changed) & (problem.lower == 0) & (problem.upper == 0)
    gone[problem.entries.variable] = False
    if not (gone.any() and (gone := gone & ~is_opaque(problem)).any()):
        return None
    return restricted(problem, np.flatnonzero(~gone))
