"""The solver `ddsbc` behind Pyomo's three interfaces, with its options and its log."""
