"""What all hosts share: the tree, the ledger, propagation, heuristics and parallel work."""
