"""The linear relaxation: HiGHS, and the callbacks that cut it."""
