"""Our own simplex method for small LPs, and the bounds that its tableau gives.

It only saves time. `lp/relaxation.py` alone uses it, and HiGHS can take its place.
"""
