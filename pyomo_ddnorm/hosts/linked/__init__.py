"""The linked host: a diagram for each row, and the diagrams agree on each variable's value."""
