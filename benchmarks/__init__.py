"""Measurements of ddsbc, alone and beside other solvers. README.md is the guide."""
