"""One search that prices the rows between blocks. It serves the hosts budget, chain and linked."""
