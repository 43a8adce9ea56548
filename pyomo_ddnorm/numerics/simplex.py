"""The cap on simplex iterations, so that an LP that stalls still returns."""


def iteration_limit(size: int) -> int:
    """Far more than a healthy solve needs. `size` is at least that of a basis."""
    return 1000 + 50 * size
