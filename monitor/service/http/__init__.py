"""Metrics, health, read-only JSON and the dashboard: `server.serving` serves the `routes`."""
