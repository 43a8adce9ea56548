"""Another solver searches the tree, on a model in which binaries stand for the terms."""
