"""Readings to time-aligned snapshots. `aligner.Aligner` is the way in."""
