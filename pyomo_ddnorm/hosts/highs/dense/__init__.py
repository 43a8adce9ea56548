"""Our own simplex method for small LPs, and the bounds and cuts that its tableau gives.

It only saves time. `lp/relaxation.py` and `nodes.py` alone use it, and HiGHS can take its place.
"""
