"""Bytes and files to readings; readings to time-aligned snapshots."""
