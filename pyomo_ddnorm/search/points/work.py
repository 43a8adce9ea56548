"""Work is counted and not timed, so that one thread gives one answer."""

from pyomo_ddnorm.search.clock import Clock

_PRODUCTS_PER_SECOND = 2e9
_SECONDS_PER_CALL = 1e-4  # of a short run of numpy functions
_MOST_AT_ONCE = 1e10  # products


class Work:
    """In nominal seconds. Whoever spends it stops soon after the `limit`."""

    def __init__(self, clock: Clock, is_quick: bool = False) -> None:
        self.clock = clock
        self.is_quick = is_quick  # costly steps that seldom gain are left out
        self.spent = 0.0
        self.limit = 0.0

    def add(self, products: float, calls: float = 0.0) -> None:
        self.spent += products / _PRODUCTS_PER_SECOND + calls * _SECONDS_PER_CALL

    def affords(self, products: float) -> bool:
        """Whether to begin a step of this size, which cannot be cut short."""
        return products < _MOST_AT_ONCE and not self.clock.expired and self.clock.affords(products)

    @property
    def is_over(self) -> bool:
        return self.spent >= self.limit or self.clock.expired

    @property
    def products_left(self) -> float:
        return min(self.limit - self.spent, self.clock.remaining) * _PRODUCTS_PER_SECOND
