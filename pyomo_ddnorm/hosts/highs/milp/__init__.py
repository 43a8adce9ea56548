"""Problems as MILPs, for HiGHS's own branch-and-cut."""
