"""Compiling, arrays, and arithmetic that knows its own rounding error."""
