"""Relaxations: what gives a node its bound."""
