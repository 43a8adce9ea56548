"""Variables with costs of their own, each of which picks its best value alone."""
