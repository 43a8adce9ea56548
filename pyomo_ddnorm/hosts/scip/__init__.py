"""SCIP owns the tree, and a constraint handler adds the scale terms to it."""
