"""The branch-and-cut search and its hosts."""
