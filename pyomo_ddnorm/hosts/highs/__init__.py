"""Spatial branch-and-cut over linear programs that HiGHS solves."""
