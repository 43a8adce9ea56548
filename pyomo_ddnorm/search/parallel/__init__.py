"""Running the tasks of a tree on threads, processes or an executor."""
