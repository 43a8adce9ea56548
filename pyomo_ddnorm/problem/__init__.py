"""A model and a node's domains, as plain arrays that can be pickled."""
