"""What a solve found and how, in the model's own sense. Every interface calls it `ddsbc`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from pyomo_ddnorm.search.result import Result, relative_gap


@dataclass(repr=False)
class Statistics(Result):
    """A `Result` whose values are those of the model's objective.

    `sign` is -1 for a model that maximises, whose `bound` then lies above `best`. `point` and the
    domains in `tree` follow the order of `variable_names`.
    """

    sign: int = 1
    variable_names: Sequence[str] = ()
    read_seconds: float = 0.0

    @classmethod
    def of(
        cls, result: Result, sign: int, variable_names: Sequence[str], read_seconds: float
    ) -> "Statistics":
        result = replace(result, bound=float(result.bound), root_bound=float(result.root_bound))
        if sign < 0:
            result = replace(
                result,
                bound=0.0 - result.bound,
                best=0.0 - result.best,
                root_bound=0.0 - result.root_bound,
                history=[at._replace(bound=-at.bound, best=-at.best) for at in result.history],
                tree=result.tree and [replace(node, bound=-node.bound) for node in result.tree],
                diagrams=replace(
                    result.diagrams,
                    bound_before=0.0 - result.diagrams.bound_before,
                    bound_after=0.0 - result.diagrams.bound_after,
                ),
            )
        return cls(
            **vars(result), sign=sign, variable_names=variable_names, read_seconds=read_seconds
        )

    @property
    def gap(self) -> float:
        return relative_gap(self.sign * self.bound, self.sign * self.best)

    def __repr__(self) -> str:
        return (
            f"Statistics(status={self.status.value!r}, best={self.best:.10g}, "
            f"bound={self.bound:.10g}, host={self.host!r}, nodes={self.nodes}, "
            f"cuts={dict(self.cuts)}, seconds={self.seconds:.3g})"
        )
