"""Metrics, health, read-only JSON and the dashboard. `server` is the way in."""
