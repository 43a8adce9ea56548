"""Searches that solve a problem through other problems, each with a ledger of its own."""
