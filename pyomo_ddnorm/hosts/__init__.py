"""The hosts, each a relaxation with its search, and the choice among them."""
