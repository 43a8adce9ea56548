"""The solver `ddsbc` behind Pyomo's three interfaces, with its callbacks and its log."""
