"""Proved optima for Pyomo models with sparsity and norm terms."""
