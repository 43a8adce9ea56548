"""Finding the structure that a specialist host needs. Nothing here changes the problem."""
