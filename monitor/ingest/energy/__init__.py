"""Interval energies and registers to mean powers. `conversion.Converter` is the way in."""
