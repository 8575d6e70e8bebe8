"""Compressed sensing of a susceptance matrix. `method` is the way in."""
