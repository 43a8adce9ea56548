"""Transformations that rewrite a model with scale terms for other solvers."""
