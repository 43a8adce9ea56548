"""Scale functions (Definition 1 of the paper): zero at zero, and never falling away from it."""
