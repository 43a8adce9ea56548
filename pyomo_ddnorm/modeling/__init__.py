"""Terms, losses and `ScaleConstraint`, and the reader that turns a model into a `Problem`."""
