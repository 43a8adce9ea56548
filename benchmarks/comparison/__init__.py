"""ddsbc beside its peers: the runs, their summary and their profile."""
