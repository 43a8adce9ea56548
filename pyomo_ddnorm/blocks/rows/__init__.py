"""Rows over variables with few values: a diagram for each, linked by the variables they share."""
