"""Parts of a problem that can be minimised fast once the rows between them have prices."""
