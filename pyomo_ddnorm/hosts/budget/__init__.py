"""The `budget` host: separable costs under a few budgets, which are priced."""
