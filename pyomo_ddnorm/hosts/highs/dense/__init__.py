"""A dense simplex method for small LPs, and the cuts that read its tableau."""
