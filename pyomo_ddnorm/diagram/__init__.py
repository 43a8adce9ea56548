"""Decision diagrams of scale constraints (section 4 of the paper)."""
