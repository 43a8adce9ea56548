"""One adapter for each solver. They run in worker processes.

The peers' interpreter may lack this project and any of the peers, so an adapter imports its solver
only when it is called.
"""
